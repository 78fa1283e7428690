"""q(θ), the guide of all that the scene shares: one joint Normal, mapped onto each support."""

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...parts import Parts
from ...parts.distributions import Mapped
from ...parts.gap import BRIGHTNESS_SITE
from ...parts.sites import Values, scene_wide
from ...parts.survey import WEIGHTS_SITE
from ...parts.unknown import Unknown, centre, split


class _Joint(dist.LowRankMultivariateNormal):
    """A normal that computes in double precision, and gives the one type that Pyro's ELBOs need."""

    def log_prob(self, value: Tensor) -> Tensor:
        return super().log_prob(value.double()).float()  # type: ignore[no-any-return]


def sample_scene(parts: Parts, untraced: int = 0) -> Values:
    """A site stands at its mode until `inference/laplace.py` has found its spread.

    So many `untraced` draws need no density, whose Cholesky factor would make a GPU wait.
    """
    with scene_wide():
        free = _sample_jointly(_spread(parts), untraced)
        scene = {}
        for name, unknown in parts.sites.items():
            x, transform = free.get(name, unknown.loc), unknown.transform
            value = transform(x)
            log_q = -transform.log_abs_det_jacobian(x, value)
            q = Mapped(value, log_q, event_dim=unknown.prior.event_dim)
            scene[name] = pyro.sample(name, q)
    # These two are cut off from the pixels, so that their posterior is their prior.
    if (error := parts.shared_error.standard()) is not None:
        scene["spectra_error"] = error
    if (brightness := parts.brightness()) is not None:
        scene[BRIGHTNESS_SITE] = brightness
    return scene


@torch.no_grad()
def scene_medians(parts: Parts) -> Values:
    """The scene-wide latents at the centre of their posterior."""
    directions = parts.shared_error.directions
    scene = {name: unknown() for name, unknown in parts.sites.items()}
    if parts.brightness.on:
        scene[BRIGHTNESS_SITE] = directions.new_ones(parts.n_endmembers)
    if parts.survey.on:
        scene[WEIGHTS_SITE] = directions.new_zeros(parts.survey.loc.shape)
    return scene | {"spectra_error": directions.new_zeros(len(directions))}


def log_density(parts: Parts, scene: Values) -> Tensor:
    """log q(θ) at these values of the sites."""
    unknowns, pieces, log_jacobian = _spread(parts), [], torch.zeros((), device=parts.device)
    if not unknowns:
        return log_jacobian
    for unknown in unknowns:
        x = unknown.transform.inv(value := scene[unknown.site])
        log_jacobian = log_jacobian + unknown.transform.log_abs_det_jacobian(x, value)
        pieces.append(x.reshape(*x.shape[: x.dim() - unknown.free.dim()], -1))
    flat = torch.cat([x.expand(*log_jacobian.shape, -1) for x in pieces], -1)
    return _Joint(*_moments(unknowns)).log_prob(flat) - log_jacobian


def one_sd_each(parts: Parts) -> Values:
    """R scenes, laid out as draws are. Each departs from the modes along one direction."""
    directions, sites = parts.shared_error.directions, parts.sites
    joint = max((len(u.loadings) for u in sites.values() if u.loadings is not None), default=0)
    steps = torch.eye(joint + len(directions)).to(directions)[:, None, None]
    scene = {"spectra_error": steps[..., joint:]}
    for name, unknown in sites.items():
        free = unknown.loc.expand(len(steps), 1, 1, *unknown.free.shape)
        if unknown.loadings is not None:
            free = free + torch.tensordot(steps[..., :joint], unknown.loadings, 1)
        scene[name] = unknown.transform(free)
    return scene


def pure_moves(parts: Parts) -> Tensor:
    """(R, P, L) how far the pure pixels move, along directions ranked by their effect on `a`."""
    moves = parts.displacement(one_sd_each(parts)).reshape(-1, parts.n_endmembers, parts.bands)
    if not len(moves := moves[moves.flatten(1).any(1)]):
        return moves
    shifts = (moves @ torch.linalg.pinv(parts.spectra(parts.typical()))).flatten(1)
    return torch.tensordot(torch.linalg.svd(shifts).U.T, moves, 1)


def _spread(parts: Parts) -> list[Unknown]:
    return [unknown for unknown in parts.sites.values() if unknown.sd is not None]


def _moments(unknowns: list[Unknown]) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the low-rank factor and the diagonal of the joint Normal."""
    loadings = torch.cat([u.loadings.flatten(1) for u in unknowns], 1).double()  # type: ignore[union-attr]
    sd = torch.cat([u.sd.ravel() for u in unknowns]).double()  # type: ignore[union-attr]
    return centre(unknowns).double(), loadings.T, sd**2


def _sample_jointly(unknowns: list[Unknown], untraced: int) -> Values:
    if not unknowns:
        return {}
    loc, factor, diagonal = _moments(unknowns)
    if untraced:
        # In single precision, which is several times faster to draw.
        shared, own = (
            torch.randn(untraced, 1, 1, n, device=loc.device).to(loc) for n in factor.T.shape
        )
        flat = loc + shared @ factor.T + own * diagonal.sqrt()
    else:
        joint = _Joint(loc, factor, diagonal)
        flat = pyro.sample("scene_joint", joint, infer={"is_auxiliary": True})
    return split(unknowns, flat.to(unknowns[0].free))
