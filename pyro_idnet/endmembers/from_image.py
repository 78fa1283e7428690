"""The start without a library: the spectra are found in the image."""

from dataclasses import replace

import numpy as np
import torch

from ..data.sampling import Sample
from ..data.subspace import Subspace
from ..settings import Settings
from ..thresholds import (
    LIGHT_RANGE,
    MAX_CODES,
    MAX_CORNER_SD,
    MEMBERS_PER_CODE,
    MIN_BANDS_PER_SHAPE,
    MIN_CONCENTRATION,
    MIN_LIGHT,
)
from .bilinear import bilinear_gain
from .bundles import nearest_in_angle, nonnegative_fit
from .cleaning import Bundle, cleaned
from .screening import RareMaterial
from .search import best_vca, extreme_pixels, fixed_spectra, varying_spectra
from .simplex import Simplex
from .start import Start, assemble, dirichlet_moments, main_axes
from .subspace import spread
from .systematic_error import corner_sd, impurity, main_moves, prior_pull, strongest_misfit


def start_from_image(
    sample: Sample,
    n_endmembers: int,
    settings: Settings,
    seed: int,
    given: list[np.ndarray] | None = None,
    around: bool = False,
    rare: RareMaterial | None = None,
) -> tuple[Start, list[np.ndarray]]:
    """The start, and each material's bundle of pure spectra; no bundles where spectra are fixed.

    `given` spectra are the bundles of labelled tuples, or centres to pick bundles `around`.
    """
    pixels, nearby = sample.pixels.astype(float), sample.around.astype(float)
    subspace, rng = sample.subspace, np.random.default_rng(seed)
    if given is not None and not around:
        bundles = [Bundle(spectra) for spectra in given]
        return _from_bundles(pixels, subspace, bundles, settings), given

    rivals = np.zeros((0, n_endmembers, pixels.shape[1]))
    if given is not None:
        members = nearest_in_angle(
            pixels, np.stack([g.mean(0) for g in given]), settings.bundle_size
        )
    elif not settings.search:
        members = nearest_in_angle(
            pixels, best_vca(pixels, n_endmembers, settings.starts, rng), settings.bundle_size
        )
    elif simplex := fixed_spectra(
        pixels, subspace, n_endmembers, settings.starts, settings.nonlinear, rng
    ):
        if not _is_doubtful(pixels, simplex):
            return _from_simplex(pixels, subspace, simplex, settings), []
        members = extreme_pixels(pixels, n_endmembers, settings.starts, rng)
    elif rare is not None:
        bulk = rare.bulk
        found, moves = varying_spectra(
            pixels[bulk], nearby[bulk], subspace.noise, n_endmembers - 1, settings.starts, rng
        )
        members = [rare.pure, *(bulk[rows] for rows in found)]
        rivals = np.pad(moves, [(0, 0), (1, 0), (0, 0)])
    else:
        members, rivals = varying_spectra(
            pixels, nearby, subspace.noise, n_endmembers, settings.starts, rng
        )
    if given is None:
        order = np.argsort([-pixels[rows].mean() for rows in members], kind="stable")
        members, rivals = [members[k] for k in order], rivals[:, order]
    bundles = [Bundle(pixels[rows]) for rows in members]
    if settings.clean_bundles:
        unmix = np.linalg.pinv(np.stack([bundle.spectra.mean(0) for bundle in bundles]))
        bundles = [cleaned(pixels[rows], nearby[rows] @ unmix, k) for k, rows in enumerate(members)]
    start = _from_bundles(pixels, subspace, bundles, settings, searched=given is None)
    errors = [start.systematic_error, torch.tensor(main_moves(rivals)).float()]
    return replace(start, systematic_error=torch.cat(errors)), [b.spectra for b in bundles]


def _is_doubtful(pixels: np.ndarray, simplex: Simplex) -> bool:
    """Among few bands, varying spectra pass for noise, and then drag the faces of a simplex out.

    Only abundances that are no Dirichlet's, and a misfit that could move them far, give them away.
    """
    spectra = simplex.spectra.numpy()
    if spectra.shape[1] >= MIN_BANDS_PER_SHAPE * len(spectra) or not len(prior_pull(simplex)):
        return False
    return corner_sd(strongest_misfit(pixels, spectra), spectra) >= MAX_CORNER_SD / 2


def _from_simplex(
    pixels: np.ndarray, subspace: Subspace, simplex: Simplex, settings: Settings
) -> Start:
    spectra = simplex.spectra.numpy()
    (n_endmembers, bands), order = spectra.shape, np.argsort(-spectra.mean(1))
    return assemble(
        pixels,
        subspace,
        spectra=spectra[order],
        variability=np.zeros((n_endmembers, 0, bands)),
        systematic_error=prior_pull(simplex)[:, order],
        known=False,
        concentration=np.full(n_endmembers, simplex.concentration),
        light=simplex.light if settings.illumination and simplex.light > MIN_LIGHT else 0,
        gain=simplex.gain,
        noise=subspace.noise,
        discrepancy=0,
    )


def _from_bundles(
    pixels: np.ndarray,
    subspace: Subspace,
    bundles: list[Bundle],
    settings: Settings,
    searched: bool = False,
) -> Start:
    spectra = np.stack([bundle.spectra.mean(0) for bundle in bundles])
    largest = max(len(bundle.spectra) for bundle in bundles)
    dimensions = min(
        settings.latent_dim,
        largest - 1,
        pixels.shape[1] // MIN_BANDS_PER_SHAPE,
        MAX_CODES // len(bundles),
    )
    if searched and settings.latent_dim == Settings.latent_dim:  # a user's own number stands
        typical = int(np.median([len(bundle.spectra) for bundle in bundles]))
        dimensions = min(dimensions, max(typical // MEMBERS_PER_CODE, 2))
    signal = main_axes(subspace, len(bundles))
    denoise = (signal / subspace.noise[:, None]) @ (signal.T * subspace.noise)
    variability = np.stack([spread(b.spectra @ denoise, dimensions) for b in bundles])

    weights = nonnegative_fit(torch.tensor(pixels), torch.tensor(spectra), 200).numpy() + 1e-6
    mean, total = dirichlet_moments(weights)
    lights = [b.light_variance for b in bundles if b.light_variance is not None]
    light = np.sqrt(np.mean(lights)) if lights else np.log(weights.sum(1)).std()

    residual = pixels - weights @ spectra
    explained = np.concatenate([spectra, *variability])
    residual -= residual @ np.linalg.pinv(explained, 1e-6) @ explained
    # Where the image shows no more than the materials, the model has no error to allow for.
    inexact = dimensions > 0 and subspace.rank > len(spectra) + 1
    misfit = strongest_misfit(pixels, spectra)
    most = settings.discrepancy * np.sqrt((pixels**2).sum(1).mean())
    return assemble(
        pixels,
        subspace,
        spectra=spectra,
        variability=variability,
        systematic_error=impurity(spectra, bundles),
        known=False,
        concentration=(mean * total).clip(1.2 * MIN_CONCENTRATION, 1),
        light=np.clip(light, *LIGHT_RANGE) if settings.illumination else 0,
        gain=bilinear_gain(pixels, spectra, variability, subspace.noise)
        if settings.nonlinear
        else 0,
        noise=np.maximum(np.sqrt((residual**2).mean(0)), subspace.noise),
        discrepancy=inexact * min(most, misfit),
        corner_sd=searched * corner_sd(misfit, spectra),
    )
