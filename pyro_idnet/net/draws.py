"""Draws from the posterior and from the model, and the checks that rest on them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from torch import Tensor

from ..data.covariates import unpacked
from ..errors import InputError
from ..fitting.groups import Groups
from ..fitting.isolation import isolated
from ..inference.diagnostics import importance_weights
from ..parts.survey import FRACTION_SITE
from ..posterior import nuts, posterior_of
from ..posterior.base import Joint
from ..posterior.whole import by_nuts, check_for_nuts
from ..program import traces
from ..program.simulation import simulate
from ..results.draws import MAX_BYTES, Request, posterior, valid_pixels
from ..results.ranks import ranks
from .base import Fitted, whole


class Draws(Fitted):
    def posterior(
        self,
        cube: Any,
        draws: int = 500,
        *,
        sites: Sequence[str] | None = None,
        predictive: bool = True,
        max_bytes: float = MAX_BYTES,
        spatial: bool = False,
        refine: bool = False,
        covariates: Any = None,
        statistic: Callable[[np.ndarray], np.ndarray] | None = None,
        method: str = "guide",
        chains: int = 4,
        warmup: int = 300,
    ) -> Any:
        """Draw from the joint posterior, in the layout that ArviZ reads.

        Args:
            cube: The pixels to draw for, which are usually a small crop. Those with data become the
                axis `pixel`, whose coordinates `y_index` and `x_index` place them in `cube`.
            draws: The number of draws in a chain. The guide's are independent, and make one.
            sites: The names of the latents to keep, such as "abundance". None keeps each pixel's
                latents and those of your own parts. Ask by name for `pixel_spectra`, and for the
                scene's `spectra`, `concentration`, `noise_sd` and the other keys of `parts.sites`.
            predictive: Whether to add the group `posterior_predictive`. Its `y` is a new noisy
                spectrum for each pixel, drawn given each posterior draw of the latents.
            max_bytes: The most memory that the draws may take. A larger request is refused.
            spatial: Whether neighbours inform each other, as for `unmix`.
            refine: Whether to sample each pixel's posterior under the model, as for `unmix`.
            covariates: Arrays on the cube's grid by name, if the fit had any.
            statistic: A function that reduces (..., band) spectra to a number each, such as
                `lambda y: y.mean(-1)`. The observed and the predictive `y` are then that number,
                and each replica has latents of its own, as `az.loo_pit` needs.
            method: "guide", or "nuts" to sample the whole model on at most 512 pixels, with its
                scene-wide sites free. That takes minutes, and shows its progress in a terminal.
            chains: The number of chains of NUTS.
            warmup: The number of steps that tune each of them before its draws are kept.

        Returns:
            An `InferenceData` under ArviZ 0.23, or a `DataTree` under ArviZ 1. Its groups are
            `posterior`, `prior`, `posterior_predictive`, `observed_data`, `log_likelihood` and
            `log_prior`, and with NUTS `sample_stats`. The log likelihood is each pixel's density
            given the scene-wide latents, with the pixel's own latents integrated out. The log prior
            is that of each scene-wide site.

        Example:
            >>> trace = net.posterior(cube[:2, :2], draws=50)
            >>> trace.posterior["abundance"].shape  # chain, draw, pixel, endmember
            (1, 50, 4, 3)
        """
        data, found = self._data(cube, covariates), self._posterior(spatial, refine)
        if method == "guide":
            sampler, chains = found.joint, 1
        elif method == "nuts" and not spatial and not refine:
            check_for_nuts(self.parts, data.shape[0] * data.shape[1])
            chains, warmup = max(whole("chains", chains), 1), whole("warmup", warmup)

            def sampler(data: Tensor, valid: Tensor, draws: int) -> Joint:
                return by_nuts(self.parts, data, draws, chains, warmup)
        else:
            raise InputError('Give method="guide", or method="nuts" without spatial and refine.')
        asked = Request(draws, chains, sites, predictive, statistic, max_bytes)
        with isolated(self.seed, self.device):
            return posterior(self._fit, data, found, sampler, asked)

    def sbc(
        self,
        scenes: int = 20,
        pixels: int = 100,
        draws: int = 99,
        *,
        refine: bool = False,
        refit: bool = False,
    ) -> xr.Dataset:
        """Check the inference by simulation-based calibration, on scenes drawn from the model.

        Where the posterior is right, the truth is equally likely to have any rank among its draws.
        That says nothing of whether the model suits your image. Labels are left out.

        Args:
            scenes: The number of scenes to simulate.
            pixels: The number of pixels in each.
            draws: The number of posterior draws that each true value is ranked among.
            refine: Whether to check the refined posterior, and not the guide's.
            refit: Whether to check the scene-wide sites too. Each scene then draws them from their
                priors, and gets a fit of its own. Otherwise it draws them from this fit.

        Returns:
            A Dataset with the ranks of each latent, from 0 to `draws`, for `plots.ranks`.

        Example:
            >>> net.sbc(scenes=2, pixels=5).abundance.dims
            ('scene', 'pixel', 'endmember')
        """
        shape = whole("scenes", scenes), whole("pixels", pixels), whole("draws", draws)
        if min(shape) < 1:
            raise InputError("Ask for at least one scene, one pixel and one draw.")
        groups, own = Groups.of_each(self._fit.names), self._own_guide
        made = partial(posterior_of, groups=groups, seed=self.seed, refine=refine, guide=own)
        with isolated(self.seed, self.device):
            return ranks(self._fit, made, shape, self.settings if refit else None)

    def compare_with_nuts(
        self,
        pixels: Any,
        draws: int = 400,
        *,
        warmup: int = 100,
        progress: bool = False,
        covariates: Any = None,
    ) -> xr.Dataset:
        """Draw a few pixels' abundances from the guide, and by NUTS on the same model.

        NUTS, the No-U-Turn Sampler, is slow but tends to the exact posterior, so it shows what the
        guide misses. In both, scene-wide latents stand at their medians, and the correction from
        labels is left out.

        Args:
            pixels: A cube or a list of at most 512 pixels.
            draws: The number of draws from each.
            warmup: The number of steps that tune NUTS before its draws are kept.
            progress: Whether to show the progress bar of NUTS.
            covariates: Arrays on the grid of `pixels` by name, if the fit had any.

        Returns:
            A Dataset of `guide` and `nuts`, each (draw, pixel, endmember), for
            `plots.guide_against_nuts`.

        Example:
            >>> comparison = net.compare_with_nuts(cube[0, :2], draws=10, warmup=10)
            >>> comparison.nuts.shape
            (10, 2, 3)
        """
        cube = self._data(pixels, covariates)
        check_for_nuts(self.parts, cube.shape[0] * cube.shape[1])
        y, coords = valid_pixels(cube, self.parts)
        with isolated(self.seed, self.device):
            pair = nuts.guide_and_nuts(self.parts, y, draws, warmup, progress)
        groups, dims = self._fit.groups, ("draw", "pixel", "endmember")
        guided, exact = ((dims, groups.summed(a.cpu().numpy())) for a in pair)
        return xr.Dataset({"guide": guided, "nuts": exact}, coords | {"endmember": groups.names})

    def log_evidence(self, pixels: Any, draws: int = 256, *, covariates: Any = None) -> np.ndarray:
        """Estimate log p(y) of each pixel, by importance sampling from the guide.

        Args:
            pixels: A cube or a list of pixels, with the fit's bands.
            draws: The number of importance draws for each pixel. The estimate is too low on
                average, and less so with more draws.
            covariates: Arrays on the grid of `pixels` by name, if the fit had any.

        Returns:
            An (N,) array in nats, for the pixels that have data, row by row.

        Example:
            >>> net.log_evidence(cube[:2, :2]).shape
            (4,)
        """
        y, _ = valid_pixels(self._data(pixels, covariates), self.parts)
        with isolated(self.seed, self.device):
            log_weights = importance_weights(self.parts, y, draws).double()
        return (log_weights.logsumexp(0) - math.log(draws)).cpu().numpy()

    def simulate(self, pixels: int, *, seed: int = 0) -> xr.Dataset:
        """Draw pixels from the fitted model, with its scene-wide latents at their medians.

        Args:
            pixels: The number of pixels to draw.
            seed: Seeds the draws.

        Returns:
            A Dataset of the spectra `y` (pixel, band) and their true `abundance`
            (pixel, endmember). Any covariates are its coordinates.

        Example:
            >>> net.simulate(100).y.shape
            (100, 40)
        """
        with isolated(seed, self.device):
            drawn = simulate(self.parts, 1, pixels, traces.scene_medians(self.parts))
        truth = drawn.get(FRACTION_SITE, drawn["a"])
        data, a = (x.cpu().numpy() for x in (self.parts.covariates.joined(drawn), truth))
        y, covariates = unpacked(data[0], self.parts.covariates.widths)
        coords = {name: coord.variable for name, coord in self._fit.bands.coords.items()}
        a = self._fit.groups.summed(a[0, :, 0])
        return xr.Dataset(
            {"y": (("pixel", "band"), y), "abundance": (("pixel", "endmember"), a)},
            coords | covariates | {"endmember": self._fit.groups.names},
        )
