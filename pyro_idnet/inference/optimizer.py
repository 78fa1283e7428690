"""The optimisers that SVI is given: a fused Adam, or one of Pyro's that the user chose."""

from typing import Any

import torch
from pyro.optim import PyroLRScheduler, PyroOptim
from torch import Tensor, nn
from torch.optim.adam import adam

from ..thresholds import MAX_GRADIENT_RATIO
from .convergence import Watch


class Adam(PyroOptim):
    """Torch's `adam` function, without the optimizer classes around it.

    Those import torch's compiler, which takes 1.5 s of CPU, and Pyro's also keeps one for each
    parameter. Fits of the benchmark's dc1 and canopy take 11.9 and 18.0 s with this, 14.2 and 18.8
    with `torch.optim.Adam`, and 14.7 and 18.9 with `pyro.optim.Adam` (medians of 3, on one core).
    """

    def __init__(self, module: nn.Module, clip: bool) -> None:
        self.state = [
            (p, torch.zeros_like(p), torch.zeros_like(p), p.new_zeros(()))
            for p in module.parameters()
        ]
        self.rate, self.clip = 1e-3, clip
        self.watch: Watch | None = None
        self.usual_norm: dict[int, Tensor] = {}

    @torch.no_grad()
    def __call__(self, *_: Any, **__: Any) -> None:
        active = (state for state in self.state if state[0].grad is not None)
        parameters, means, squares, steps = map(list, zip(*active, strict=True))
        gradients = [parameter.grad for parameter in parameters]
        if self.watch:
            self.watch.gather()
        if self.clip:
            self._clip(gradients)
        options: dict[str, Any] = {"eps": 1e-8, "weight_decay": 0.0, "beta1": 0.9, "beta2": 0.99}
        options |= {"lr": self.rate, "fused": True, "amsgrad": False, "maximize": False}
        adam(parameters, gradients, means, squares, [], steps, **options)
        if self.watch:
            self.watch.lengthen()
        for parameter in parameters:
            parameter.grad = None

    def greatest_rate(self) -> float:
        return self.rate

    def _clip(self, gradients: list[Tensor]) -> None:
        norm = torch.stack(torch._foreach_norm(gradients)).norm()
        usual = self.usual_norm.get(len(gradients), norm)  # each stage of training has its own
        allowed = norm.minimum(MAX_GRADIENT_RATIO * usual)
        self.usual_norm[len(gradients)] = usual.lerp(allowed, 0.1)
        torch._foreach_mul_(gradients, allowed / norm.clamp(min=1e-30))


class Chosen(PyroOptim):
    """The user's optimiser, on the parts' parameters. A scheduler steps once in each epoch."""

    def __init__(self, module: nn.Module, optim: PyroOptim) -> None:
        self.module, self.optim = module, optim
        self.watch: Watch | None = None

    def __call__(self, *_: Any, **__: Any) -> None:
        parameters = [p for p in self.module.parameters() if p.grad is not None]
        if self.watch:
            self.watch.gather()
        self.optim(parameters)
        if self.watch:
            self.watch.lengthen()
        for parameter in parameters:
            parameter.grad = None

    def greatest_rate(self) -> float:
        made = (getattr(x, "optimizer", x) for x in self.optim.optim_objs.values())
        return max(float(group.get("lr", 1)) for x in made for group in x.param_groups)

    def end_epoch(self, loss: float) -> None:
        if isinstance(self.optim, PyroLRScheduler):
            if self.optim.pt_scheduler_constructor is torch.optim.lr_scheduler.ReduceLROnPlateau:
                self.optim.step(loss)
            else:
                self.optim.step()
