"""Plates and site helpers that the model, the guide and the parts share.

Every value has the axes (..., pixel, endmember, event), with 1 along a plate that it is not
in. So `a` is (N, 1, P), `M` is (N, P, L), and `a @ M` is (N, 1, L), like `y`.
"""

import threading
import weakref
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from typing import Any

import pyro
from pyro import poutine
from pyro.distributions import TorchDistribution
from pyro.poutine.messenger import Messenger, block_messengers
from pyro.poutine.plate_messenger import PlateMessenger
from pyro.poutine.runtime import effectful
from torch import Tensor, nn
from torch.distributions import constraints

from .covariates import given

PIXELS, ENDMEMBERS, DRAWS = "pixels", "endmembers", "draws"
Values = dict[str, Tensor]
HANDLERS = threading.RLock()  # Pyro has one stack of handlers for all threads


def plates(y: Tensor, n_endmembers: int) -> tuple[pyro.plate, pyro.plate]:
    return (
        pyro.plate(PIXELS, y.shape[-2], dim=-2, device=str(y.device)),
        pyro.plate(ENDMEMBERS, n_endmembers, dim=-1, device=str(y.device)),
    )


def draws(size: int, y: Tensor) -> pyro.plate:
    """A plate of `size` draws for each pixel, which share one draw of the scene's latents."""
    return pyro.plate(DRAWS, size, dim=-3, device=str(y.device))


def scenes(size: int, y: Tensor) -> pyro.plate:
    """A plate of `size` joint draws of everything."""
    return pyro.plate("scenes", size, dim=-3, device=str(y.device))


def in_pixels(site: Any) -> bool:
    return any(frame.name == PIXELS for frame in site["cond_indep_stack"])


class SceneShare(Messenger):
    """A batch of pixels bears its share of the scene-wide sites, so that batches add up."""

    def __init__(self, share: float, exempt: Container[str] = ()) -> None:
        super().__init__()
        self.share, self.exempt = share, exempt

    def _pyro_sample(self, msg: Any) -> None:
        if not in_pixels(msg) and msg["name"] not in self.exempt:
            msg["scale"] = self.share * msg["scale"]


def latent(name: str, prior: TorchDistribution | Tensor) -> Tensor:
    """Sample a site. A part switches its site off by giving a value in place of a distribution."""
    return prior if isinstance(prior, Tensor) else pyro.sample(name, prior)


@contextmanager
def scene_wide() -> Iterator[None]:
    """Make `pyro.sample` draw one value for the whole scene, within a `with` block in a part.

    Outside the block it draws one for each pixel. The latent needs a continuous distribution with
    one event axis, and a name that is a Python identifier. The fit starts it at its prior's median,
    or at the value in `pyro.sample(name, prior, infer={"first": value})`.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> class Haze(idn.parts.Mixing):
        ...     def forward(self, a, M):
        ...         with idn.scene_wide():
        ...             haze = pyro.sample("haze", dist.Normal(a.new_zeros(1), 0.02).to_event(1))
        ...         return a @ M + haze
        >>> drawn = idn.IDNet(3, mixing=Haze()).prior_predictive(cube, draws=5)
        >>> drawn.prior["haze"].dims
        ('chain', 'draw')
    """
    local = PIXELS, ENDMEMBERS, DRAWS
    with block_messengers(lambda plate: isinstance(plate, PlateMessenger) and plate.name in local):
        yield


def conditioned(values: Values, part: Callable[..., Any], *args: Any) -> Any:
    """Call a part with its covariates, its own latents fixed, and its sites unseen by any trace."""
    if not values and is_shipped(type(part)):  # so that threads needn't wait
        return part(*args)
    with HANDLERS, poutine.block(), poutine.condition(data=values):
        return given(part, values)(*args)


def is_shipped(kind: type) -> bool:
    return kind.__module__.startswith(f"{__package__}.")


def announce_parameters(module: nn.Module) -> None:
    """Show the parameters to SVI as `pyro.module` does, but keep them out of the global store."""
    for name, parameter in module.named_parameters(prefix="idnet"):
        if parameter.requires_grad:
            # Pyro's optimizers ask the store for the name to save a parameter's state under.
            pyro.get_param_store()._param_to_name[parameter] = name
            handle = parameter.detach()
            handle.unconstrained = weakref.ref(parameter)  # type: ignore[attr-defined]
            _parameter(name, handle, constraint=constraints.real, name=name)  # type: ignore[call-arg,misc]


@effectful(type="param")
def _parameter(_name: str, handle: Tensor, constraint: constraints.Constraint) -> Tensor:
    return handle
