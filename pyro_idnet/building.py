"""Which parts a preset has, and the checks that a user's own must pass."""

from typing import Any

import pyro
import torch
from pyro import poutine

from . import parts as shipped
from . import traces
from .endmembers import Start
from .errors import InputError
from .model import model
from .parts import Parts
from .settings import Settings
from .sites import scenes

KINDS = {
    "prior": shipped.Prior,
    "endmembers": shipped.Endmembers,
    "mixing": shipped.Mixing,
    "noise": shipped.Noise,
    "encoder": shipped.Encoder,
}


def check_kinds(chosen: dict[str, Any]) -> None:
    for role, part in chosen.items():
        if role not in KINDS:
            raise InputError(f"There is no part {role!r}. Choose from {', '.join(KINDS)}.")
        if not isinstance(part, KINDS[role]):
            raise InputError(
                f"{role}= takes an instance of a subclass of "
                f"pyro_idnet.parts.{KINDS[role].__name__}, not {part!r}."
            )


def build_parts(start: Start, preset: str, settings: Settings, chosen: dict[str, Any]) -> Parts:
    """The preset's parts, with the chosen ones in their place, and a guide for any new latents."""
    preset_parts: dict[str, Any]
    if preset == "paper":
        preset_parts = {
            "prior": shipped.DirichletPrior(1.0),
            "endmembers": shipped.NeuralEndmembers(settings.latent_dim),
            "mixing": shipped.NeuralMixing(),
            "noise": shipped.GaussianNoise(by_band=False, discrepancy=False, initial=0.1),
            "encoder": shipped.ListaEncoder(settings.latent_dim, settings.lista_layers),
        }
    else:
        preset_parts = {
            "prior": shipped.DirichletPrior(),
            "endmembers": shipped.LinearEndmembers(),
            "mixing": shipped.BilinearMixing() if start.gain > 0 else shipped.LinearMixing(),
            "noise": shipped.GaussianNoise(),
            "encoder": shipped.ResidualEncoder(
                128 if len(start.spectra) < 8 else 256, settings.lista_layers
            ),
        }
    parts = Parts(start, **(preset_parts | chosen))
    _check_shapes(parts, start)
    return parts


@torch.no_grad()
def _check_shapes(parts: Parts, start: Start) -> None:
    y = start.centre.expand(7, -1)
    with pyro.get_param_store().scope():
        trace = _trace(parts, y)
        if trace.param_nodes:
            raise InputError(
                f"A part calls pyro.param({trace.param_nodes[0]!r}), which lives in Pyro's global "
                "store and would not be saved. Make it an nn.Parameter of the part."
            )
        with scenes(3, y):
            _trace(parts, y, draws=(3,))
    guided = {"a", "z", "M", "y"} | (set() if parts.encoder.codes_first else {"light"})
    for site in traces.sites(trace):
        if site["name"] not in guided and not site["is_observed"]:
            parts.added.add(site, start)
    dimensions = len(parts.endmembers.origin)
    if parts.encoder.codes_first and parts.encoder.codes(y[:, None]).event_shape != (dimensions,):
        raise InputError(
            f"The endmember model's codes have {dimensions} dimensions, and the encoder's don't. "
            "Give both the same, as NeuralEndmembers(2) and ListaEncoder(2) have."
        )


def _trace(parts: Parts, y: torch.Tensor, draws: tuple[int, ...] = ()) -> poutine.Trace:
    cure = (
        "Parts work on (..., pixel, endmember, event) tensors: give each new latent one event "
        "axis, as in dist.Normal(torch.zeros(1), 1).to_event(1)."
    )
    try:
        trace = poutine.trace(poutine.uncondition(model)).get_trace(parts, y)
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"The parts can't be run together: {str(error).splitlines()[0]}. {cure}"
        ) from error
    found = tuple(traces.values(trace)["y"].shape)
    if found != (wanted := (*draws, len(y), 1, parts.bands)):
        raise InputError(f"The parts make pixels of shape {found}, not {wanted}. {cure}")
    return trace
