"""Plates and site helpers that the model, the guide and the parts share.

Every value has the axes (..., pixel, endmember, event), with 1 along a plate that it is not
in. So `a` is (N, 1, P), `M` is (N, P, L), and `a @ M` is (N, 1, L), like `y`.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import pyro
from pyro.distributions import TorchDistribution
from pyro.poutine.messenger import block_messengers
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.runtime import effectful
from torch import Tensor, nn
from torch.distributions import constraints

PIXELS, ENDMEMBERS, DRAWS = "pixels", "endmembers", "draws"


def plates(y: Tensor, count: int) -> tuple[pyro.plate, pyro.plate]:
    return (
        pyro.plate(PIXELS, y.shape[-2], dim=-2, device=str(y.device)),
        pyro.plate(ENDMEMBERS, count, dim=-1, device=str(y.device)),
    )


def draws(count: int, y: Tensor) -> pyro.plate:
    """A plate of `count` draws for each pixel, which share one draw of the scene's latents."""
    return pyro.plate(DRAWS, count, dim=-3, device=str(y.device))


def scenes(count: int, y: Tensor) -> pyro.plate:
    """A plate of `count` joint draws of everything."""
    return pyro.plate("scenes", count, dim=-3, device=str(y.device))


def latent(name: str, prior: TorchDistribution | Tensor) -> Tensor:
    """Sample a site. A part switches its site off by giving a value in place of a distribution."""
    return prior if isinstance(prior, Tensor) else pyro.sample(name, prior)


@contextmanager
def scene_wide() -> Iterator[None]:
    """Inside a part, `pyro.sample` draws one value for each pixel. In here, one for the scene."""
    local = PIXELS, ENDMEMBERS, DRAWS
    with block_messengers(lambda plate: isinstance(plate, PlateMessenger) and plate.name in local):
        yield


def announce_parameters(module: nn.Module) -> None:
    """Show the parameters to SVI as `pyro.module` does, but keep them out of the global store."""
    for name, parameter in module.named_parameters(prefix="idnet"):
        if parameter.requires_grad:
            handle = parameter.detach()
            handle.unconstrained = weakref.ref(parameter)  # type: ignore[attr-defined]
            _parameter(name, handle, constraint=constraints.real, name=name)  # type: ignore[call-arg,misc]


@effectful(type="param")
def _parameter(_name: str, handle: Tensor, constraint: constraints.Constraint) -> Tensor:
    return handle
