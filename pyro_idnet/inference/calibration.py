"""The posterior of `calibration_model`, and the departures that it observes."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor
from torch.linalg import solve_triangular

from ..parts import Calibration, Parts
from ..program.series import Departures, misfit_prior


class Calibrated(NamedTuple):
    """What takes each date's pixels to the typical date's."""

    gain: Tensor  # (T, L) in the log
    offset: Tensor  # (T, L)
    look: Tensor  # (T, P, L)
    readout: Tensor  # (L, P) from a pixel to its light × abundances, by least squares

    def __call__(self, y: Tensor, date: int | slice) -> Tensor:
        gain, offset = (x[date, None].to(y) for x in (self.gain, self.offset))
        y = (y - offset) * (-gain).exp()
        return y - y @ self.readout.to(y) @ self.look[date].to(y)


class Weights:
    """The Gaussian posterior of the weights, given their sizes.

    Only the season, the ageing and the slow transfer tie the dates together.
    Their Schur complement keeps the work linear in the number of dates.
    """

    def __init__(self, departures: Departures) -> None:
        self.departures, design = departures, departures.design() @ departures.whitening
        self.counts = torch.tensor([*map(len, departures.shapes), len(departures.transfers)])
        dates = zip(departures.roots, departures.seen, strict=True)
        each = (((root @ design).flatten(1), seen.flatten()) for root, seen in dates)
        grams, pulls = zip(*((x @ x.T, x @ seen) for x, seen in each), strict=True)
        self.gram, self.pull = torch.stack(grams), torch.stack(pulls)[..., None]
        self.count = int((departures.roots.norm(dim=-1) > 0).sum()) * design.shape[-1]

        # Each weight that the dates share moves one of the `lasting` ones, by one of the features.
        self.lasting = slice(int(self.counts[:-2].sum()), None)
        self.features = torch.cat([departures.seasons, departures.drifts], 1)
        kind = torch.zeros(self.features.shape[1], int(self.counts[-2:].sum()), dtype=torch.long)
        seasons, looks = departures.seasons.shape[1], len(departures.shapes.look)
        kind[:seasons, :looks], kind[seasons : seasons + 1, :looks], kind[seasons:, looks:] = (
            1,
            2,
            3,
        )
        kind = kind.flatten()
        self.shared = kind.nonzero()[:, 0]
        self.kind = kind[self.shared] - 1

    def log_evidence(self, sizes: Tensor, misfit: Tensor) -> Tensor:
        """Up to a constant. It also leaves the factors that `given` needs."""
        self.sd, self.shared_sd = sizes[:-3].repeat_interleave(self.counts), sizes[-3:][self.kind]
        gram, pull, lasting = self.gram / (1 + misfit), self.pull / (1 + misfit), self.lasting
        self.root = torch.linalg.cholesky(_plus_one(self.sd[:, None] * gram * self.sd))
        sides = self.sd[:, None] * torch.cat([pull, gram[..., lasting]], -1)
        solved = solve_triangular(self.root, sides, upper=False)
        self.own, self.tied = solved[..., :1], solved[..., 1:]

        left = gram[:, lasting, lasting] - self.tied.mT @ self.tied
        pairs = (self.features[:, :, None] * self.features[:, None]).permute(1, 2, 0)
        precision = torch.tensordot(pairs, left, 1).transpose(1, 2).flatten(0, 1).flatten(1)
        precision = (
            self.shared_sd[:, None] * precision[self.shared][:, self.shared] * self.shared_sd
        )
        rest = self.features.T @ (pull[:, lasting] - self.tied.mT @ self.own)[..., 0]
        rest = self.shared_sd * rest.flatten()[self.shared]
        self.shared_root = torch.linalg.cholesky(_plus_one(precision))
        self.common = solve_triangular(self.shared_root, rest[:, None], upper=False)

        explained = self.own.square().sum() + self.common.square().sum()
        volume = sum(x.diagonal(0, -2, -1).log().sum() for x in (self.root, self.shared_root))
        scatter = self.departures.seen.square().sum() / (1 + misfit) + self.count * misfit.log1p()
        return (explained - scatter) / 2 - volume

    @torch.enable_grad()
    def likeliest(self, part: Calibration, first: np.ndarray | None) -> np.ndarray:
        """The logs of the sizes and of the misfit, at their mode."""
        priors = part(), misfit_prior()
        centre = np.append(priors[0].loc, priors[1].loc)

        def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
            x = torch.tensor(logs, requires_grad=True)
            values = x[:-1].exp(), x[-1].exp()
            prior = sum(p.log_prob(v).sum() for p, v in zip(priors, values, strict=True)) + x.sum()
            height = self.log_evidence(*values) + prior
            return -height.item(), -torch.autograd.grad(height, x)[0].numpy()

        bounds = [*((x - 9, min(x + 5, 0.0)) for x in centre[:-1]), (-9.0, 14.0)]
        first, options = centre if first is None else first, {"maxiter": 20, "gtol": 0.3}
        return minimize(loss, first, jac=True, bounds=bounds, options=options).x  # type: ignore[no-any-return]

    def given(self, draws: int = 0) -> Tensor:
        """(draws, T, R) weights with the shared ones added in, or (1, T, R) their mean."""
        common, own = self.common, self.own
        if draws:
            common, own = (x + torch.randn(*x.shape[:-1], draws).to(x) for x in (common, own))
        common = self.shared_sd[:, None] * solve_triangular(self.shared_root.T, common, upper=True)
        table = common.new_zeros(self.features.shape[1], self.tied.shape[-1], common.shape[-1])
        table.flatten(0, 1)[self.shared] = common
        lasting = torch.tensordot(self.features, table, 1)
        found = solve_triangular(self.root.mT, own - self.tied @ lasting, upper=True)
        found = self.sd[:, None] * found
        found[:, self.lasting] += lasting
        return found.permute(2, 0, 1)


class Evidence(NamedTuple):
    """A sample of N places on T dates."""

    pixels: Tensor  # (T, N, L), with guesses for missing bands and 0 where a place was not seen
    seen: Tensor  # (T, N)
    patches: Tensor  # (N,) a number that neighbouring places share
    years: Tensor | None  # (T,)
    typical: Tensor  # (T,) each date's share in the typical date


class Found(NamedTuple):
    calibrated: Calibrated
    errors: Tensor  # (draws, T, P, P) what the rest of it adds to the readout, for each material
    departures: Departures
    noise: float  # the sd from date to date, along the bands' quieter directions
    together: float  # the share of a date's noise that neighbouring places have in common


@torch.no_grad()
def calibrate(
    part: Calibration, parts: Parts, readout: Tensor, positions: np.ndarray, evidence: Evidence
) -> Found:
    """By Gauss-Newton steps, each of which looks at what the last has left of the departures."""
    typical, (T, _, L) = parts.typical(), evidence.pixels.shape
    model = parts.spectra(typical).reshape(-1, L), parts.slopes(typical), parts.noise.sd()
    first, variability, noise = (x.cpu().double() for x in model)
    seasons = drifts = first.new_zeros(T, 0)
    if (years := evidence.years) is not None:
        seasons, drifts = (x - x.mean(0) for x in (part.seasons(years), part.drifts(years)))
    none = torch.zeros(T, L)
    calibrated = Calibrated(none, none, torch.zeros(T, *first.shape), readout)
    trust, logs, moved = evidence.seen.float(), None, first.new_zeros(T, *first.shape)
    for step in range(4):
        pixels = calibrated(evidence.pixels, slice(None))
        left = _Left(pixels, evidence, trust, readout, noise)
        trust, spectra = left.trust, left.spectra(first)
        shapes = part.shapes(spectra, variability, torch.tensor(positions))
        whitening, transfers = left.whitening(spectra)
        seen = left.roots @ (moved - moved.mean(0) + left.departures) @ whitening
        departures = Departures(
            shapes, spectra, transfers, seasons, drifts, left.roots, whitening, seen
        )
        weights, design = Weights(departures), departures.design()[: -len(transfers)]
        logs = weights.likeliest(part, logs) if logs is None or step == 2 else logs
        weights.log_evidence(torch.tensor(logs[:-1]).exp(), torch.tensor(logs[-1]).exp())
        mean = _from_typical(weights.given(), evidence)[0, :, : len(design)]
        moved = torch.tensordot(mean, design, 1)
        terms = zip(mean.split(weights.counts[:-1].tolist(), 1), shapes, strict=True)
        gain, band_gain, offset, look = (torch.tensordot(*term, 1).float() for term in terms)
        calibrated = Calibrated((gain + band_gain).clamp(-1, 1), offset, look, readout)
    errors = _from_typical(weights.given(128), evidence)[..., : len(design)] - mean
    errors = torch.tensordot(errors, design @ readout.double(), 1)
    together = left.together(whitening[:, len(transfers) // len(spectra) :])
    return Found(calibrated, errors.float(), departures, left.least_noise(), together)


class _Left:
    """Each date's pixels less their places' means, regressed on the places' abundances."""

    def __init__(
        self, pixels: Tensor, evidence: Evidence, trust: Tensor, readout: Tensor, noise: Tensor
    ) -> None:
        counts, self.noise, self.patches = evidence.seen.sum(0), noise, evidence.patches
        seen = evidence.seen & (counts > 1)
        # A place's own mean takes up some of its noise.
        unbiased = (counts / (counts - 1).clamp(min=1)).sqrt()[:, None]
        for _ in range(3):
            self.mean = (trust[..., None] * pixels).sum(0) / trust.sum(0).clamp(min=1e-30)[:, None]
            self.abundances, apart = self.mean @ readout, pixels - self.mean
            weighted = ((trust * seen)[..., None] * self.abundances).mT
            told, axes = torch.linalg.eigh((weighted @ self.abundances).double())
            told = told.where(told > 1e-6 * told[:, -1:], 0)
            inverse = axes * told.reciprocal().nan_to_num(posinf=0)[:, None] @ axes.mT
            self.departures = inverse @ (weighted @ apart).double()
            self.residuals = unbiased * (apart - self.abundances @ self.departures.float())
            # Clouds, and places that changed, lie far beyond the date's median.
            size = (self.residuals / noise.float()).square().mean(-1).where(seen, torch.nan)
            usual = size.nanmedian(1, keepdim=True).values.clamp(min=1e-6)
            trust = (1 / (1 + (size / usual / 4) ** 2)).nan_to_num().clamp(min=1e-9) * seen
        self.roots, self.trust = told.sqrt()[..., None] * axes.mT, trust

    def spectra(self, first: Tensor) -> Tensor:
        """The image's own, which a library's may not be."""
        a, y = (x.double()[self.trust.any(0)] for x in (self.abundances, self.mean))
        return first + torch.linalg.solve(_plus_one(a.T @ a), a.T @ (y - a @ first))  # type: ignore[no-any-return]

    def whitening(self, spectra: Tensor, most: int = 4) -> tuple[Tensor, Tensor]:
        """For errors that neighbours share too, and the transfers that its first axes see.

        Those are the `most` changes of fractions that show least, and so suffer most from a wrong
        calibration. It is blind to the others, which would cost much and tell little.
        """
        weighted = self.trust[..., None] * self.residuals
        scatter = (weighted.flatten(0, 1).T @ self.residuals.flatten(0, 1)).double()
        sums, L = self._by_patch(weighted).flatten(0, 1).double(), len(self.noise)
        covariance = (scatter + sums.T @ sums) / 2 + L * self.noise.square().diag()
        variance, axes = torch.linalg.eigh(covariance / (self.trust.sum() + L))
        whitening = axes / variance.clamp(min=1e-6 * variance[-1]).sqrt()
        P, gaps = len(spectra), spectra - spectra.mean(0)
        changes, _, axes = torch.linalg.svd(gaps @ whitening)
        rank = min(P - 1, L)
        weakest = changes[:, max(rank - most, 0) : rank].T @ gaps
        transfers = torch.eye(P).to(gaps)[:, None, :, None] * weakest[:, None]
        return whitening @ axes[rank - len(weakest) :].T, transfers.flatten(0, 1)

    def least_noise(self) -> float:
        """The median over the principal axes, of which light and change take only a few."""
        weighted = (self.trust[..., None] * self.residuals).flatten(0, 1)
        scatter = weighted.T @ self.residuals.flatten(0, 1) / self.trust.sum().clamp(min=1)
        return float(torch.linalg.eigvalsh(scatter).median().relu().sqrt())

    def together(self, whitening: Tensor) -> float:
        """An intraclass correlation, less two of its standard errors."""
        white = self.trust[..., None] * self.residuals @ whitening.float()
        sizes, own = (self._by_patch(x) for x in (self.trust[..., None], white.square()))
        pairs = sizes**2 - self._by_patch(self.trust[..., None] ** 2)
        products = (self._by_patch(white).square() - own).sum(-1).flatten()
        unit = pairs.sum() * own.sum() / self.trust.square().sum()
        found = (products.sum() - 2 * products.norm()) / unit
        return float(found.nan_to_num(0, 0, 0).clamp(0, 1))

    def _by_patch(self, x: Tensor) -> Tensor:
        sums = x.new_zeros(len(x), int(self.patches.max()) + 1, x.shape[-1])
        return sums.index_add_(1, self.patches, x)


def _from_typical(weights: Tensor, evidence: Evidence) -> Tensor:
    return weights - evidence.typical.to(weights)[None] @ weights


def _plus_one(matrix: Tensor) -> Tensor:
    return matrix + torch.eye(matrix.shape[-1]).to(matrix)
