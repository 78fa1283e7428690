"""Each thing that the start adds, on a scene that goes wrong without it."""

import numpy as np
import pytest
from quick import SHORT, error, scene

import pyro_idnet as idn
from pyro_idnet.endmembers.cleaning import cleaned


def fit(cube, **options):
    return idn.IDNet(3, **SHORT | {"epochs": 0} | options).fit(cube)


def area_misses(cube, abundance, **options):
    """How many of its own sds each material's area is from the truth."""
    net, abundance = fit(cube, **options), np.asarray(abundance)
    order = idn.metrics.align(abundance, net.unmix(cube).abundance)
    area = net.area(cube).isel(region=0, endmember=order)
    return np.abs(area.area.values - abundance.sum((0, 1))) / area.area_sd.values


def errors_with_and_without(truth, off, **options):
    nets = fit(truth.cube, **options), fit(truth.cube, **options | off)
    return [error(truth.abundance, net.unmix(truth.cube).abundance) for net in nets]


@pytest.mark.statistical
def test_areas_allow_for_the_impurity_of_the_bundles():
    truth = scene("canopy", side=48, bands=40)
    assert area_misses(truth.cube, truth.abundance).max() < 3


@pytest.mark.statistical
def test_areas_hold_where_the_start_is_pulled_by_its_prior():
    """The start's Dirichlet is symmetric, and here one material is nearly everywhere."""
    rng = np.random.default_rng(0)
    a = rng.dirichlet([0.3, 0.3, 1.5], (40, 40))
    cube = a @ scene(bands=40).spectra.values + 0.01 * rng.standard_normal((40, 40, 40))
    assert area_misses(cube, a, epochs=1).max() < 3.5


def test_cleaning_takes_out_what_neighbours_share_and_leaves_the_variability():
    rng, spectra = np.random.default_rng(0), scene(bands=40).spectra.values
    pure = spectra[0] + 0.01 * rng.standard_normal((1000, 1)) * np.sin(np.linspace(0, 9, 40))
    weights = np.c_[rng.normal(1, 0.1, 1000), rng.exponential(0.03, (1000, 2))]
    pixels = weights[:, :1] * pure + weights[:, 1:] @ spectra[1:]
    found = cleaned(pixels, weights, 0).spectra
    distance = np.linalg.norm(pure - pure.mean(0), axis=1)
    near = distance < np.quantile(distance, 0.97)  # the farthest members are pulled in
    assert np.allclose((found - found.mean(0))[near], (pure - pure.mean(0))[near], atol=0.005)
    assert np.linalg.norm(found - pure) < 0.5 * np.linalg.norm(pixels - pure)


def test_cleaning_seldom_inflates_a_material_whose_neighbours_say_nothing():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(400):
        pixels = rng.lognormal(0, 0.9, (40, 1)) * np.linspace(0.2, 0.4, 10)
        found = cleaned(pixels, rng.normal(0, 0.1, (40, 5)), 0).spectra
        ratios.append(found.std(0).sum() / pixels.std(0).sum())
    assert np.mean(np.array(ratios) > 1.2) < 0.08


def test_a_few_very_bright_members_do_not_set_a_bundles_spread():
    rng, shape = np.random.default_rng(0), np.linspace(0.2, 0.4, 10)
    brightness = np.r_[rng.normal(1, 0.1, 950), np.full(50, 5.0)]
    found = cleaned(brightness[:, None] * shape, np.ones((1000, 3)), 0).spectra / shape
    assert abs(found.mean() - 1) < 0.03 and 0.09 < found.std() < 0.13


@pytest.mark.statistical
def test_cleaned_bundles_give_better_abundances():
    truth = scene("variable", side=48, bands=40, snr_db=50)
    with_it, without = errors_with_and_without(truth, {"clean_bundles": False})
    assert with_it < 0.95 * without


@pytest.mark.statistical
def test_the_discrepancy_keeps_ill_modelled_detail_from_steering_the_abundances():
    """There is little noise, and the spectra vary in three ways where the codes hold two."""
    truth = scene("canopy", side=40, bands=40, snr_db=50)
    with_it, without = errors_with_and_without(truth, {"discrepancy": 0.0}, latent_dim=2)
    assert with_it < 0.85 * without
