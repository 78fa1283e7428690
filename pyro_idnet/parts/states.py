"""The discrete latents of a prior. Given the abundances, enumeration gives their posterior."""

import math
from collections.abc import Container
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor, distributions, nn

from ..errors import InputError
from ..thresholds import MAX_STATES
from .base import Prior
from .covariates import given
from .distributions import Mapped, choice
from .presence import SparseDirichlet, face_of
from .sites import HANDLERS, Values


class States(nn.Module):
    """The K joint states of discrete latents, and the F sets of materials that zeros allow."""

    faces: Tensor  # (F, P) 1 where a material is present; empty if none is ever absent
    log_shares: Tensor  # (F,) about how common each is
    state_of_face: Tensor  # (F,) where the zeros tell the state, which then needs no sum

    def __init__(self) -> None:
        super().__init__()
        self.table, self.names = nn.Module(), list[str]()  # each site's (K, ...) values
        for name in "faces", "log_shares", "state_of_face":
            self.register_buffer(name, torch.zeros(0), persistent=False)

    @property
    def summed(self) -> int:
        """How many states are weighed for each draw."""
        return (
            len(self.values()[self.names[0]]) if self.names and not len(self.state_of_face) else 1
        )

    def values(self, axes: int = 0) -> Values:
        """The latents' values, with so many batch axes after the axis of the states."""
        table = {name: self.table.get_buffer(f"of_{name}") for name in self.names}
        return {name: x.view(len(x), *[1] * axes, *x.shape[1:]) for name, x in table.items()}

    def add(self, sites: list[dict[str, Any]]) -> None:
        supports = [_support(site) for site in sites]
        _check_size(math.prod(map(len, supports)))
        rows = (
            torch.meshgrid([torch.arange(len(x)) for x in supports], indexing="ij") if sites else ()
        )
        for site, support, row in zip(sites, supports, rows, strict=True):
            self.table.register_buffer(f"of_{site['name']}", support[row.ravel()], persistent=False)
            self.names.append(site["name"])

    @torch.no_grad()
    def find_faces(self, prior: Prior, own: Values) -> None:
        """`own` has some pixels' covariates as (n, 1, ·), and the prior's other latents."""
        found, trace = _run(prior, own | self.values(2))
        if not isinstance(found, SparseDirichlet):
            return
        log_p = sum((_log_prob(trace, name) for name in self.names), torch.zeros(1, 1, 1))
        present, log_p = torch.broadcast_tensors(found.concentration > 0, log_p[..., None])
        present, log_p = present[:, :, 0], log_p[:, :, 0, 0]
        if not present.any(-1)[log_p > math.log(1e-6)].all():
            raise InputError(
                "The prior can leave a pixel with no material at all. Keep one present in every "
                "state, as PresencePrior does."
            )
        faces, face = present.flatten(0, 1).unique(dim=0, return_inverse=True)
        shares = torch.zeros(len(faces)).index_add(0, face, log_p.flatten().exp()) / log_p.shape[1]
        kept = faces.any(1)
        _check_size(int(kept.sum()))
        self.faces, self.log_shares = faces[kept].float(), shares[kept].clamp(min=1e-12).log()
        if self.names and len(faces) == len(present) and (present == present[:, :1]).all():
            self.state_of_face = face.view_as(log_p)[:, 0].argsort()[kept]

    def posterior(
        self, prior: Prior, a: Tensor, own: Values, scene: Container[str], likeliest: bool = False
    ) -> tuple[Values, Tensor]:
        """A draw of the state given the abundances and all other latents, and its log chance."""
        if len(self.state_of_face):
            state, log_q = self.state_of_face[face_of(a, self.faces)], torch.zeros_like(a[..., 0])
        else:
            found, trace = _run(prior, own | self.values(a.dim() - 1))
            within = (n for n, site in trace.nodes.items() if site["type"] == "sample")
            terms = (_log_prob(trace, name) for name in within if name not in scene)
            log_q = sum(terms, found.log_prob(a)).clamp(min=-1e30).movedim(0, -1).log_softmax(-1)
            state = log_q.argmax(-1) if likeliest else choice(log_q)
            log_q = log_q.take_along_dim(state[..., None], -1)[..., 0]
        return {name: x[state] for name, x in self.values().items()}, log_q

    def sample(self, prior: Prior, a: Tensor, own: Values, scene: Container[str]) -> None:
        """The guide's sites. In p / q the state cancels, so it adds no noise to an ELBO."""
        if self.names:
            drawn, log_q = self.posterior(prior, a, own, scene)
            for name, x in drawn.items():
                pyro.sample(name, Mapped(x, log_q / len(drawn), event_dim=x.dim() - log_q.dim()))


def _run(prior: Prior, values: Values) -> tuple[Any, poutine.Trace]:
    with HANDLERS, poutine.block(), poutine.trace() as tracer, poutine.condition(data=values):
        return given(prior, values)(), tracer.trace


def _log_prob(trace: poutine.Trace, name: str) -> Tensor:
    site: Any = trace.nodes[name]
    return site["fn"].log_prob(site["value"])  # type: ignore[no-any-return]


def _support(site: dict[str, Any]) -> Tensor:
    """(K, ...) all the values of one site, which may be a vector of independent ones."""
    whole = base = site["fn"]
    while isinstance(base, distributions.Independent):
        base = base.base_dist
    if not base.has_enumerate_support:
        raise InputError(
            f"The latent {site['name']!r} is discrete, and its values can't be listed. Give it a "
            "distribution with a few values, such as a Categorical or a Bernoulli."
        )
    values = base.enumerate_support(expand=False).reshape(-1, *base.event_shape)
    count = whole.event_shape.numel() // base.event_shape.numel()
    _check_size(len(values) ** count)
    rows = torch.cartesian_prod(*[torch.arange(len(values))] * count)
    return values[rows].reshape(-1, *whole.event_shape)  # type: ignore[no-any-return]


def _check_size(states: int) -> None:
    if states > MAX_STATES:
        raise InputError(
            f"The prior has {states:,} discrete states, and at most {MAX_STATES:,} can be weighed "
            "for each pixel. Give it fewer, or make some of its latents continuous."
        )
