import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize, nnls

import baselines
from library_baselines import LIBRARY_BASELINES
from pyro_idnet import metrics, simulate


def problem(seed, shape=(2, 3), count=3, bands=8):
    """Pixels with enough noise that the constraints bind."""
    rng = np.random.default_rng(seed)
    spectra = rng.uniform(size=(count, bands))
    abundance = rng.dirichlet(np.full(count, 0.3), shape)
    return rng.normal(abundance @ spectra, 0.2), spectra, abundance


def slsqp(cost, start, constraints=(), bounds=None):
    options = {"ftol": 1e-13, "maxiter": 1000}
    return minimize(
        cost, start, method="SLSQP", constraints=constraints, bounds=bounds, options=options
    ).x


def differences(maps):
    return np.concatenate([(np.roll(maps, 1, axis) - maps).ravel() for axis in (0, 1)])


@pytest.mark.parametrize("count", [1, 3, 14])
def test_scaled_least_squares_is_scipys_nnls_normalised(count):
    cube, spectra, _ = problem(count, shape=(10, 10), count=count, bands=16)
    weights = np.apply_along_axis(lambda y: nnls(spectra.T, y)[0], -1, cube)
    expected = weights / weights.sum(-1, keepdims=True)
    np.testing.assert_allclose(baselines.scaled_ls(cube, spectra), expected, atol=1e-7)


@pytest.mark.parametrize("count", [2, 7])
def test_fcls_is_scipys_constrained_minimum(count):
    cube, spectra, _ = problem(count, count=count)

    def solve(y):
        total = LinearConstraint(np.ones(count), 1, 1)
        start = np.full(count, 1 / count)
        return slsqp(lambda a: np.sum((y - a @ spectra) ** 2), start, total, [(0, 1)] * count)

    expected = np.apply_along_axis(solve, -1, cube)
    np.testing.assert_allclose(baselines.fcls(cube, spectra), expected, atol=1e-4)


@pytest.mark.parametrize("method", [baselines.fcls, baselines.scaled_ls, baselines.elmm])
def test_repeated_spectra_and_black_pixels_stay_on_the_simplex(method):
    cube, spectra, _ = problem(0, shape=(6, 6))
    cube[0, 0] = 0
    abundance = method(cube, spectra[[0, 1, 1, 2]])
    assert (abundance >= 0).all()
    np.testing.assert_allclose(abundance.sum(-1), 1)


def test_elmm_spectra_and_scales_minimise_their_terms():
    cube, spectra, abundance = problem(1, bands=4)
    scaled = np.broadcast_to(spectra, (2, 3, 3, 4))

    def spectra_cost(flat):
        local = flat.reshape(scaled.shape)
        residual = cube - np.einsum("yxp,yxpb->yxb", abundance, local)
        return np.sum(residual**2) + 0.5 * np.sum((local - scaled) ** 2)

    def scales_cost(flat):
        scales = flat.reshape(abundance.shape)
        gap = local - scales[..., None] * spectra
        return np.sum(gap**2) + 0.7 * np.sum(differences(scales) ** 2)

    local = baselines.elmm_spectra(cube, abundance, scaled, 0.5)
    np.testing.assert_allclose(local.ravel(), slsqp(spectra_cost, scaled.ravel()), atol=1e-5)
    scales = baselines.elmm_scales(local, spectra, 0.7)
    np.testing.assert_allclose(scales.ravel(), slsqp(scales_cost, np.ones(18)), atol=1e-5)


def test_elmm_abundances_minimise_the_total_variation_problem():
    cube, spectra, start = problem(2)
    # As a smooth problem: 18 abundances, then 36 upper bounds on their absolute differences.
    d = np.stack([differences(unit.reshape(start.shape)) for unit in np.eye(18)], axis=1)
    constraints = [
        LinearConstraint(np.block([[d, np.eye(36)], [-d, np.eye(36)]]), 0),
        LinearConstraint(np.hstack([np.kron(np.eye(6), np.ones(3)), np.zeros((6, 36))]), 1, 1),
    ]

    def cost(v):
        return np.sum((cube - v[:18].reshape(start.shape) @ spectra) ** 2) / 2 + 0.05 * v[18:].sum()

    expected = slsqp(cost, np.full(54, 1 / 3), constraints, [(0, 1)] * 54)[:18]
    local = np.broadcast_to(spectra, (2, 3, *spectra.shape))
    found = baselines.elmm_abundance(cube, local, start, 0.05, steps=300)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-3)


def test_elmm_beats_fcls_under_uneven_light():
    scene = simulate.scene("canopy", shape=(24, 24), n_endmembers=3, bands=40).astype(float)
    given = scene.cube.values, scene.spectra.values
    elmm, fcls = (
        metrics.nrmse(scene.abundance, method(*given))
        for method in (baselines.elmm, baselines.fcls)
    )
    assert elmm < 0.8 * fcls


@pytest.mark.parametrize("method", ["ensemble", "regression"])
def test_a_method_that_uses_each_member_beats_the_class_means(method):
    rng = np.random.default_rng(0)
    members, classes = rng.uniform(size=(9, 12)), np.arange(9) % 3
    members /= np.linalg.norm(members, axis=1, keepdims=True)
    truth = rng.dirichlet(np.ones(3), 200)
    spectra = members[3 * rng.integers(3, size=(200, 3)) + np.arange(3)]
    pixels = np.einsum("np,npl->nl", truth, spectra)
    ours, means = (LIBRARY_BASELINES[m](pixels, members, classes, rng) for m in (method, "fcls"))
    assert np.allclose(ours.sum(1), 1)
    assert metrics.nrmse(truth, ours) < 0.3 * metrics.nrmse(truth, means)
