"""From the tensors of formats 1 to 3, whose scene-wide numbers were parameters, to today's."""

import torch
from torch import Tensor, nn

from ..endmembers import Start
from ..parts import (
    BilinearMixing,
    DirichletPrior,
    GaussianNoise,
    LinearEndmembers,
    Parts,
    PostNonlinearMixing,
    Unknown,
)
from ..parts.gap import Gap
from ..parts.scene import Illumination
from ..parts.sites import Values


def restore(parts: Parts, start: Start, stored: Values) -> None:
    """The shipped parts' numbers stay fixed, so that the model gives the answers that it gave."""
    state = dict(stored)
    # Formats 1 and 2 kept a guide, which no answer used, for what a part observes.
    idle = tuple(f"autoguide.{kind}.{n}." for kind in ("pixel", "scene") for n in parts.observed)
    state = {name: x for name, x in state.items() if not name.startswith(idle)}
    root, outside = state.pop("autoguide.root", None), state.pop("shared_error.outside", None)
    _own_latents(parts, state, root)
    for prefix, module in parts.named_modules():
        old = _Taken(state, prefix)
        for unknown, value in _values(module, old, start):
            unknown.free.data = unknown.transform.inv(value) / unknown.step
    for prefix, module in parts.named_modules():
        if isinstance(module, Unknown):
            state |= module.state_dict(prefix=f"{prefix}.")
    parts.load_state_dict(state)
    parts.sites = dict(parts.autoguide.scene)
    if outside is not None:
        _outside_span(parts, outside)


class _Taken:
    """A module's old tensors. Each leaves the state as it is read."""

    def __init__(self, state: Values, prefix: str) -> None:
        self.state, self.prefix = state, prefix

    def __getitem__(self, name: str) -> Tensor:
        return self.state.pop(f"{self.prefix}.{name}")

    def __setitem__(self, name: str, value: Tensor) -> None:
        self.state[f"{self.prefix}.{name}"] = value


def _values(part: nn.Module, old: _Taken, start: Start) -> list[tuple[Unknown, Tensor]]:
    pace = 15 if start.has_library else 1
    if isinstance(part, DirichletPrior) and part.given is None:
        low, high = part.concentration.prior.low, 4 if start.has_library else 1  # type: ignore[attr-defined]
        return [(part.concentration, low + (high - low) * (pace * old["logit"]).sigmoid())]
    if isinstance(part, LinearEndmembers):
        rows = old["first"] + start.learned[:, None, None] * old["change"] @ old["axes"]
        old["first"] = rows
        return [] if part.spectra is None else [(part.spectra, rows[:, 0])]
    if isinstance(part, BilinearMixing | PostNonlinearMixing):
        scale = 1 if isinstance(part, BilinearMixing) else 5
        return [(part.strength, (scale * old["strength"] / old["peak"])[None])]
    if isinstance(part, GaussianNoise):
        log_ratio = old["log_ratio"]
        ratio = (log_ratio + (part.level.step - 1) * log_ratio.mean()).exp()
        return [(part.level, part.first_level * ratio)]
    if isinstance(part, Gap) and part.on:
        return [(part.size, (pace * old["logit"]).sigmoid())]
    if isinstance(part, Illumination) and part.on:
        level = [(part.level, 3 * old["level"][None])] if part.has_level else []
        return [(part.spread, (3 * old["log_sd"][None]).exp()), *level]
    return []


def _own_latents(parts: Parts, state: Values, root: Tensor | None) -> None:
    """Migrate a user's latents, whose guide was in the priors' units, and diagonal in format 1."""
    unknowns, sds = list(parts.autoguide.scene.values()), []
    if not unknowns:
        return
    for unknown in unknowns:
        old = _Taken(state, f"autoguide.scene.{unknown.site}")
        unknown.step, free = old["width"], old["free"]
        unknown.free.data = old["middle"] / unknown.step + 3 * free[0]
        sds.append((5 * free[1] - 3).clamp(max=2).exp().ravel())
    root = torch.cat(sds).diag() if root is None else root
    for unknown, rows in zip(unknowns, root.split([len(sd) for sd in sds]), strict=True):
        unknown.loadings = rows.T.reshape(-1, *unknown.free.shape) * unknown.step
        unknown.sd = 1e-3 * unknown.loadings.norm(dim=0)


@torch.no_grad()
def _outside_span(parts: Parts, outside: Tensor) -> None:
    """Format 3 kept the spectra's error outside their span as (P, P), in sds of the noise."""
    noise = parts.noise.sd()
    span = torch.linalg.qr((parts.spectra(parts.typical()) / noise).T).Q
    variance = outside.square().sum(1, keepdim=True) * (1 - span.square().sum(1)).relu()
    rank = max((len(u.loadings) for u in parts.autoguide.scene.values()), default=1)
    for unknown in parts.spectra_sites():
        unknown.sd = noise * variance.clamp(min=1e-12).sqrt()
        unknown.loadings = noise.new_zeros(rank, *variance.shape)
        parts.sites[unknown.site] = unknown
