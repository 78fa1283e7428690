"""What a user's noise does to the data: the values that it masks, and the outliers it can bear."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyro
import torch
import xarray as xr
from torch import Tensor

from ..data.covariates import packed
from ..data.sampling import Sample
from ..endmembers import Start
from ..endmembers.start import assemble
from ..errors import InputError
from ..parts import Noise, Parts
from ..parts.covariates import Covariates
from ..parts.missing import has_marginals, mask_of
from ..parts.sites import HANDLERS, conditioned, is_shipped
from ..thresholds import MIN_WILD_SDS


class Likelihood:
    """A copy of the noise, which is asked about each pixel as if that were its own mean."""

    def __init__(self, noise: Noise, covariates: Covariates, typical: Tensor) -> None:
        self.noise, self.covariates = copy.deepcopy(noise).cpu(), copy.deepcopy(covariates).cpu()
        self.typical = typical.cpu()[None]
        found = self(self.typical)
        self.masks, self.has_marginals = mask_of(found) is not None, has_marginals(found)
        self.is_robust = self._is_robust(found)

    @torch.no_grad()
    def __call__(self, data: Tensor) -> Any:
        y, covariates = self.covariates.split(data.nan_to_num())
        with HANDLERS, pyro.validation_enabled(False), torch.random.fork_rng([]):
            return conditioned(covariates, self.noise, y[..., None, :])

    @torch.no_grad()
    def _is_robust(self, noise: Any) -> bool:
        """Whether a wild pixel costs it under a quarter of what it would cost a Gaussian."""
        y, sds = self.typical[:, None], 4 * MIN_WILD_SDS
        with HANDLERS, pyro.validation_enabled(False):
            cost = noise.log_prob(y) - noise.log_prob(y + sds * self.noise.sd())
        return bool(0 < cost.mean() < y.numel() * sds**2 / 8)

    def counted(self, rows: np.ndarray) -> np.ndarray:
        """The (..., L) pixels of rows of data, with NaN for each value that doesn't count."""
        y = rows[..., : self.covariates.bands]
        if self.masks and y.size:
            data = torch.tensor(rows, dtype=torch.float32).flatten(0, -2)
            kept = mask_of(self(data)).expand(len(data), 1, y.shape[-1])  # type: ignore[union-attr]
            y = np.where(kept.numpy().reshape(y.shape), y, np.float32("nan"))
        if not self.has_marginals:
            y = np.where(np.isfinite(y).all(-1, keepdims=True), y, np.float32("nan"))
        return y.astype(np.float32, copy=False)

    def applied(self, cube: xr.DataArray) -> xr.DataArray:
        """The cube with only the values that the likelihood counts, lazily if the cube is lazy."""
        if self.has_marginals and not self.masks:
            return cube
        rows = packed(cube, self.covariates.widths).data
        if cube.chunks is None:
            return cube.copy(data=self.counted(rows))
        rows, meta = rows.rechunk({2: -1}), np.empty((0, 0, 0), np.float32)
        chunks = (*rows.chunks[:2], cube.shape[2:])
        return cube.copy(data=rows.map_blocks(self.counted, chunks=chunks, meta=meta))


def fitted_likelihood(parts: Parts, start: Start) -> Likelihood | None:
    """None for a shipped noise, which masks nothing, and can do without any bands."""
    if is_shipped(type(parts.noise)):
        return None
    return Likelihood(parts.noise, parts.covariates, start.centre)


def check_likelihood(parts: Parts, start: Start, first: Likelihood | None, gaps: bool) -> None:
    """Refuse a noise whose needs the sample was drawn without."""
    found = None if first else fitted_likelihood(parts, start)
    if found and (found.masks or (gaps and not found.has_marginals)):
        raise InputError(
            "The noise masks values, or can't leave bands out, and its `setup` failed on a first "
            "rough start. Set the values that shouldn't count to NaN in the cube, in every band "
            "if need be."
        )


def first_likelihood(
    noise: Noise, sample: Sample, widths: Mapping[str, int], n_endmembers: int
) -> Likelihood | None:
    """Before there is a start. None if the part can't do with a rough one."""
    pixels, noise = sample.pixels.astype(float), copy.deepcopy(noise)
    if len(pixels) < n_endmembers:
        return None
    spectra = pixels[:n_endmembers]
    rough = dict.fromkeys(["known", "light", "gain", "discrepancy"], 0) | {
        "spectra": spectra,
        "variability": spectra[:, None][:, :0],
        "systematic_error": spectra[None][:0],
        "concentration": np.ones(n_endmembers),
    }
    try:
        with np.errstate(all="ignore"), torch.random.fork_rng([]):
            start = assemble(pixels, sample.subspace, noise=sample.subspace.noise, **rough)
            start = replace(start, covariates=sample.examples(widths))
            noise.setup(start)
            return Likelihood(noise, Covariates(start), start.centre)
    except Exception:  # it is the user's code, and the true start will bring out any real fault
        return None
