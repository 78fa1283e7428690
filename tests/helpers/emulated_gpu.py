"""A second device, emulated on the CPU, which answers to the name cuda and keeps CUDA's rules.

A tensor is on it if its storage bears a mark. Mixing devices raises, as do NumPy and pickle on
such a tensor, and each call that would wait for a real GPU is counted. No CUDA kernel is run.
"""

import threading
import traceback
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

GPU = torch.device("cuda", 0)
ACROSS_DEVICES = {"copy_", "new_tensor", "view_as", "expand_as", "reshape_as", "__set__"}
ACROSS_DEVICES |= {"_has_compatible_shallow_copy_type"}
ONLY_ON_HOST = {"numpy", "__array__"}
# They give Python a value, size their result by the data, or check a routine's status.
HOST_READS = set(
    """item tolist cpu __bool__ __float__ __int__ __index__ __format__ equal allclose nonzero
    unique masked_select bincount linalg_cholesky linalg_inv linalg_solve linalg_eigh linalg_svd
    linalg_eigvalsh linalg_pinv linalg_lstsq inverse cholesky_inverse""".split()  # noqa: SIM905
)


def tensors(value):
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from tensors(item)


def on_gpu(tensor):
    return hasattr(tensor.untyped_storage(), "emulated")


def placed(tensor, there, source):
    """The tensor on that side, as a copy if it shares memory with a source on the other."""
    if on_gpu(tensor) != there and any(_share(tensor, x) for x in source):
        tensor = tensor.clone()
    if there:
        tensor.untyped_storage().emulated = True
    return tensor


def _share(one, other):
    return one.untyped_storage() is other.untyped_storage()


class Emulation(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.host_reads = []  # where each was made

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        given = list(tensors([args, list(kwargs.values())]))
        there = any(map(on_gpu, given))
        if (
            name == "__get__"
            and there
            and func.__self__.__name__ in ("device", "is_cuda", "is_cpu")
        ):
            return {"device": GPU, "is_cuda": True, "is_cpu": False}[func.__self__.__name__]
        if name == "_parse_to":
            return func(*args, **kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(name, *args, **kwargs)
        asked = kwargs.get("device")
        if asked is not None:
            there, kwargs["device"] = torch.device(asked).type == "cuda", "cpu"
        elif name in ACROSS_DEVICES:
            there = on_gpu(args[0]) if isinstance(args[0], Tensor) and name != "__set__" else False
        elif there:
            self._check(name, args, given)
        if there and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} was given a CPU generator for a tensor on the GPU")

        result = func(*args, **kwargs)
        if asked is not None and isinstance(result, Tensor):
            return placed(result, there, given)
        for tensor in tensors(result) if there else ():
            if not any(_share(tensor, x) for x in given):
                tensor.untyped_storage().emulated = True
        return result

    def _moved(self, name, tensor, *args, copy=False, **kwargs):
        if name in ("cpu", "cuda"):
            there, dtype = name == "cuda", None
        elif args and isinstance(args[0], Tensor):
            there, dtype = on_gpu(args[0]), args[0].dtype
        else:
            device, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
            there = on_gpu(tensor) if device is None else device.type == "cuda"
        if on_gpu(tensor) and not there:
            self._note("cpu")
        return placed(tensor.to(dtype or tensor.dtype, copy=copy), there, [tensor])

    def _check(self, name, args, given):
        if name in ONLY_ON_HOST:
            raise TypeError(f"{name} can't take a tensor on the GPU")
        if name in ("__getitem__", "__setitem__"):
            index = list(tensors(args[1]))
            if any(map(on_gpu, index)) and not on_gpu(args[0]):
                raise RuntimeError("an index on the GPU was used for a tensor on the CPU")
            fills = name == "__setitem__" and isinstance(args[2], int | float)  # as masked_fill
            if not fills and any(
                on_gpu(x) and (x.dtype == torch.bool or not x.ndim) for x in index
            ):
                self._note(name)
            # An index may stay on the CPU, and assigning to plain slices copies across devices.
            given = [args[0], *tensors(args[2:])] if index else [args[0]]
        if name in HOST_READS:
            self._note(name)
        strays = [x for x in given if not on_gpu(x) and (x.ndim or name in ("stack", "cat"))]
        if strays and any(map(on_gpu, given)):
            raise RuntimeError(f"{name} mixes the GPU with a {tuple(strays[0].shape)} on the CPU")

    def _note(self, name):
        frames = [f for f in traceback.extract_stack(limit=12) if f.filename != __file__]
        self.host_reads.append(f"{name} at {frames[-1].filename}:{frames[-1].lineno}")


@contextmanager
def emulated_gpu():
    """In this thread and those that it starts. Random numbers are the CPU's own."""
    mode, run, reduce = Emulation(), threading.Thread.run, Tensor.__reduce_ex__

    def run_emulated(thread):
        with mode:
            run(thread)

    def reduce_on_host(tensor, protocol):
        if on_gpu(tensor):
            raise TypeError("a tensor on the GPU was pickled, and can't be loaded without one")
        return reduce(tensor, protocol)

    answers = {"is_available": True, "device_count": 1, "current_device": 0, "_lazy_init": None}
    answers |= dict.fromkeys(["get_rng_state", "set_rng_state", "synchronize", "manual_seed_all"])
    with ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(patch.object(torch.cuda, name, lambda *_, x=answer, **__: x))
        stack.enter_context(patch.object(torch.cuda, "default_generators", (torch.Generator(),)))
        stack.enter_context(patch.object(threading.Thread, "run", run_emulated))
        stack.enter_context(patch.object(Tensor, "__reduce_ex__", reduce_on_host))
        yield stack.enter_context(mode)
