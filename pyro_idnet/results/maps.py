"""A fit applied to a cube, as an `xarray.Dataset`."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.special import ndtri
from torch import Tensor
from torch.nn.functional import normalize, pad

from ..data.blocks import has_data, missing_counts
from ..data.covariates import packed
from ..errors import explaining_memory
from ..fitting.fit import Fit
from ..inference.diagnostics import LEVELS
from ..inference.intervals import check_level
from ..inference.moments import batch_size, summarise
from ..parts import Parts
from ..parts.priors import corner_doubt
from ..parts.sites import Values
from ..posterior import Posterior
from ..posterior.scene import spectra_sd
from ..thresholds import MIN_BANDS_PER_SHAPE
from ..trust import MIXINGS
from .blockwise import blockwise
from .validation import cross_validated

FORMAT_VERSION = 1
ENDS = "", "_sd", "_lower", "_upper"
# Each map, with its dimensions after y and x.
MAPS = {
    "abundance": (("endmember",), "posterior mean abundance"),
    "abundance_sd": (("endmember",), "posterior standard deviation of the abundance"),
    "abundance_lower": (("endmember",), "lower end of the interval"),
    "abundance_upper": (("endmember",), "upper end of the interval"),
    "nonlinearity": ((), "share of the pixel that is not linear"),
    "illumination": ((), "brightness relative to the spectra"),
    "rmse": ((), "root mean square residual"),
    "check_p": ((), "share of simulated pixels that fit worse"),
    "unexplained": ((), "1 where the model can't explain the pixel"),
    "missing_bands": ((), "number of bands that the pixel lacks"),
}
SCENE_CHECKS = {
    "neighbour_share": "share of a fitted pixel's residual that its neighbours have too",
    "band_pattern": "strongest pattern in the residuals, over that of simulated pixels",
    "converged": "1 if the fit converged",
}
REFINED_MAPS = {
    "refined_by_chains": ((), "1 where chains refined the pixel, and 0 where weights did"),
    "refined_reliably": ((), "1 where refining passed its own check"),
}
PRESENCE_MAPS = {"p_present": (("endmember",), "probability that the material is there at all")}
SPIKE_MAPS = {"spikes": ((), "number of bands that were left out as spikes")}
FULL_MAPS = {
    "pixel_spectra": (("endmember", "band"), "each material's spectrum in the pixel"),
    "reconstruction": (("band",), "the pixel as the model explains it"),
}


def unmix(
    fit: Fit, cube: xr.DataArray, posterior: Posterior, level: float, full: bool
) -> xr.Dataset:
    """Lazy if the cube is. The cube is on the fit's bands, and the posterior of mended pixels."""
    result = of_rows(fit, packed(cube, fit.parts.covariates.widths), posterior, level, full)
    return result.assign_coords(coordinates(fit, cube))


def of_rows(
    fit: Fit, data: xr.DataArray, posterior: Posterior, level: float, full: bool
) -> xr.Dataset:
    """From a cube with its covariates packed in, and without its coordinates."""
    maps = MAPS | (FULL_MAPS if full else {}) | (REFINED_MAPS if posterior.refined else {})
    maps |= SPIKE_MAPS if fit.parts.spikes.on else {}
    maps |= PRESENCE_MAPS if fit.parts.has_zeros else {}
    groups = fit.groups
    sizes = {"endmember": len(groups.names), "band": len(fit.bands)}
    shapes = {name: tuple(sizes[dim] for dim in dims) for name, (dims, _) in maps.items()}
    work = partial(
        _unmix_block, fit=fit, posterior=posterior, shapes=shapes, level=check_level(level)
    )
    found = blockwise(work, [data.data], _width(shapes), posterior)

    axes = {"endmember": groups.names, "level": LEVELS}
    result = xr.Dataset(coords=axes)
    for name, values in _unpack(found, shapes).items():
        result[name] = ("y", "x", *maps[name][0]), values, {"long_name": maps[name][1]}
    for end in "abundance_lower", "abundance_upper":
        result[end].attrs["level"] = level
    checks = fit.diagnostics
    if checks.confusion.size:
        confusion = groups.summed(groups.weights.sum(0)[:, None] * checks.confusion, 0)
        result = result.assign_coords(held_out=groups.names).assign(
            confusion=(("held_out", "endmember"), groups.summed(confusion)),
            held_out_rmse=("endmember", groups.unmerged(checks.held_out_rmse)),
        )
    if checks.structure.size:
        figures = *checks.structure, checks.converged[0]
        for (name, title), figure in zip(SCENE_CHECKS.items(), figures, strict=True):
            result[name] = (), np.float32(figure), {"long_name": title}
    result = result.assign(_doubts(fit))
    if checks.mixing_residuals.size:
        tried = MIXINGS[: len(checks.mixing_residuals) - 1]  # an older fit tried fewer
        result = result.assign_coords(mixing=["fitted", *tried])
        result["mixing_residual"] = "mixing", checks.mixing_residuals.astype("f4")
    terms = list(dict.fromkeys(name for row in fit.history for name in row))
    history = [[row.get(name, np.nan) for name in terms] for row in fit.history]
    result = result.assign(cross_validated(fit, level) | _spectra(fit, level))
    return result.assign(
        pareto_k=("checked_pixel", checks.pareto_k.copy()),
        calibration=("level", checks.calibration.copy()),
        history=(("epoch", "term"), np.reshape(history, (len(history), len(terms)))),
    ).assign_coords(term=np.array(terms, str))


@torch.no_grad()
def _spectra(fit: Fit, level: float) -> dict[str, Any]:
    """A merged material's is the mean of its members', whose differences add to its spread."""
    parts, weights = fit.parts, fit.groups.weights
    codes = torch.as_tensor(fit.diagnostics.codes, device=parts.device)
    decoded = parts.decode(codes, parts.typical()).reshape(-1, parts.n_endmembers, parts.bands)
    error = spectra_sd(parts, torch.as_tensor(weights, device=parts.device)).cpu().numpy()
    spectra, reach = decoded.cpu().numpy(), float(ndtri((1 + level) / 2)) * error
    mean, dims = weights @ spectra.mean(0), ("endmember", "band")
    apart = spectra.mean(0) - fit.groups.matrix.T @ mean
    return {
        "spectra": (dims, mean),
        "spectra_lower": (dims, mean - reach, _end("lower", level)),
        "spectra_upper": (dims, mean + reach, _end("upper", level)),
        "spectra_sd": (dims, np.sqrt(weights @ (spectra.var(0) + apart**2))),
    }


@torch.no_grad()
def _doubts(fit: Fit) -> dict[str, Any]:
    """What the verdict asks of where the spectra came from."""
    if not fit.start.has_library:
        title = "sd of each spectrum, as a share of the way to another"
        sd = (
            corner_doubt(fit.parts.prior, fit.start)
            if len(fit.parts.shared_error.directions)
            else 0
        )
        doubts = {"corner_sd": ((), np.float32(sd), {"long_name": title})}
        for gap in fit.diagnostics.count_gap:
            title = "variance of the last material's component, over that of the next"
            doubts["count_gap"] = (), np.float32(gap), {"long_name": title}
        return doubts
    title = "share of the signal that mixtures of the library miss"
    is_few = fit.parts.bands < MIN_BANDS_PER_SHAPE * fit.parts.n_endmembers
    misfit = fit.parts.gap.named_sizes().get("residual", np.nan if is_few else 0)
    return {"library_misfit": ((), np.float32(misfit), {"long_name": title})}


def _end(which: str, level: float) -> dict[str, Any]:
    return {"long_name": f"{which} end of the mean spectrum's interval", "level": level}


def coordinates(fit: Fit, cube: xr.DataArray) -> dict[Any, xr.Variable]:
    """The cube's, without those that are inputs of the model."""
    inputs = {"noise_sd", *fit.parts.covariates.widths} - {"wavelength"}
    return {name: c.variable for name, c in cube.coords.items() if name not in inputs}


def places(fit: Fit, cube: xr.DataArray) -> dict[Any, xr.Variable]:
    """The result's coordinates that are not of the bands."""
    return {name: x for name, x in coordinates(fit, cube).items() if "band" not in x.dims}


def _width(shapes: dict[str, tuple[int, ...]]) -> int:
    """How many numbers a pixel has in all the maps."""
    return sum(math.prod(shape) for shape in shapes.values())


def _unpack(joined: Any, shapes: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    maps, first = {}, 0
    for name, shape in shapes.items():
        last = first + math.prod(shape)
        columns = joined[..., first:last] if shape else joined[..., first]
        maps[name], first = columns.reshape(*joined.shape[:-1], *shape), last
    return maps


def _span(rows: np.ndarray) -> np.ndarray | slice:
    """Rising rows as a slice if they have no gap, which spares a copy of the pixels."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows


def _mended(parts: Parts, data: Tensor) -> tuple[Tensor, Tensor | None]:
    """The rows without their spikes, and how many each had."""
    if not parts.spikes.on:
        return data, None
    found = parts.spikes.found(data[:, : parts.bands])
    return data - pad(found, (0, data.shape[1] - parts.bands)), found.count_nonzero(1)


def _with_zeros(fit: Fit, chances: Tensor, found: Values, level: float) -> Values:
    """An interval reaches 0 or 1 where so much lies there. Labels add a scatter of their own."""
    faces, tail = fit.parts.states.faces, (1 - level) / 2
    members = faces @ torch.as_tensor(fit.groups.matrix).to(faces).T
    present = (chances @ (members > 0).to(faces)).clamp(max=1)
    if fit.parts.survey.on:
        return {"p_present": present}
    alone = chances @ (members == faces.sum(1, keepdim=True)).to(faces)
    return {
        "p_present": present,
        "abundance_lower": found["abundance_lower"].where(1 - present < tail, 0),
        "abundance_upper": found["abundance_upper"].where(alone < tail, 1),
    }


@explaining_memory()
@torch.no_grad()
def _unmix_block(
    block: np.ndarray,
    fit: Fit,
    posterior: Posterior,
    shapes: dict[str, tuple[int, ...]],
    level: float,
) -> np.ndarray:
    pixels = np.require(block, np.float32, ["C", "W"]).reshape(-1, block.shape[-1])
    joined = np.full((len(pixels), _width(shapes)), np.nan, np.float32)
    maps, checks = _unpack(joined, shapes), fit.diagnostics
    there, step, device = has_data(pixels, fit.parts.bands), batch_size(fit.parts), fit.parts.device
    maps["missing_bands"][~there] = missing_counts(pixels[~there, : fit.parts.bands])
    valid, whole = np.flatnonzero(there), None
    if len(valid) and not posterior.pixelwise:
        y, grid = fit.parts.rows(pixels[valid]), torch.as_tensor(there, device=device)
        whole = posterior.estimate(_mended(fit.parts, y)[0], grid.view(block.shape[:2]))
    for first in range(0, len(valid), step):
        rows = _span(valid[some := slice(first, first + step)])
        y, spikes = _mended(fit.parts, fit.parts.rows(pixels[rows]))
        estimate = posterior.estimate(y) if whole is None else whole.rows(some)
        summary = summarise(
            posterior.parts, y, (estimate.alone, estimate.guess_variance, estimate.nonlinearity)
        )
        chi_square = summary.chi_square.nan_to_num(torch.inf).cpu().numpy()
        worse = len(checks.simulated_chi_square) - np.searchsorted(
            checks.simulated_chi_square, chi_square
        )
        maps["check_p"][rows] = (worse + 1) / (len(checks.simulated_chi_square) + 1)
        maps["unexplained"][rows] = chi_square > checks.chi_square_limit
        mean, variance = posterior.fractions(estimate.mean, estimate.variance), estimate.variance
        mean, variance = mean[:, posterior.shown], variance[:, posterior.shown]
        figures = mean, variance.sqrt(), *posterior.interval(mean, variance, level)
        found = {f"abundance{end}": x for end, x in zip(ENDS, figures, strict=True)} | {
            "nonlinearity": summary.nonlinearity,
            "illumination": summary.light,
            "rmse": summary.rmse,
            "missing_bands": summary.missing,
        }
        if posterior.refined:
            found |= dict(zip(REFINED_MAPS, (estimate.chained, estimate.reliable), strict=True))
        if fit.parts.has_zeros:
            found |= _with_zeros(fit, estimate.faces, found, level)
        if spikes is not None:
            found["spikes"] = spikes
        if "reconstruction" in maps:
            found["reconstruction"] = summary.reconstruction
            found["pixel_spectra"] = summary.light[:, None, None] * summary.spectra()
            if fit.groups.merged.any():
                weights = torch.as_tensor(fit.groups.matrix).to(y) * estimate.alone[:, None]
                found["pixel_spectra"] = normalize(weights, 1, -1, 1e-30) @ found["pixel_spectra"]
        for name, values in found.items():
            maps[name][rows] = values.cpu().numpy()
    return joined.reshape(*block.shape[:2], joined.shape[1])
