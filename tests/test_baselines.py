from itertools import combinations, islice

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, minimize, nnls

import baselines
import extraction
import neural_baselines
import nonlinear_baselines
import tuning
import variability
from blind_baselines import BLIND_BASELINES
from label_baselines import LABEL_BASELINES, Training
from library_baselines import LIBRARY_BASELINES
from peers import Contest
from pyro_idnet import metrics, parts, simulate
from scenes import Scene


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


def after(rounds, count):
    return next(islice(rounds, count - 1, None))


def misfit(cube, abundance, local):
    return np.sum((cube - np.einsum("yxp,yxpb->yxb", abundance, local)) ** 2) / 2


def plmm_cost(cube, abundance, spectra, local):
    pairs = sum(np.sum((one - other) ** 2) for one, other in combinations(spectra, 2))
    penalty = 0.5 * np.sum((local - spectra) ** 2) + 0.05 * np.sum(differences(abundance) ** 2)
    return misfit(cube, abundance, local) + (penalty + 0.02 * cube[..., 0].size * pairs) / 2


def scaled_cost(cube, abundance, spectra, local, scales):
    """Without the total variation."""
    penalty = 0.5 * np.sum((local - scales * spectra) ** 2) + 0.3 * np.sum(differences(scales) ** 2)
    return misfit(cube, abundance, local) + penalty / 2


PLMM = {"closeness": 0.5, "smoothness": 0.05, "tightness": 0.02}
SCALED = {"closeness": 0.5, "variation": 0.03, "smoothness": 0.3}


@pytest.mark.parametrize(
    "method",
    [
        baselines.fcls,
        baselines.scaled_ls,
        lambda *given: after(variability.plmm(*given, **PLMM), 3).abundance,
        lambda *given: after(variability.elmm(*given, **SCALED), 3).abundance,
        lambda *given: after(variability.glmm(*given, **SCALED), 3).abundance,
    ],
)
def test_repeated_spectra_and_black_pixels_stay_on_the_simplex(method):
    cube, spectra, _ = problem(0, shape=(6, 6))
    cube[0, 0] = spectra[0, 0] = 0
    abundance = method(cube, spectra[[0, 1, 1, 2]])
    assert (abundance >= 0).all()
    np.testing.assert_allclose(abundance.sum(-1), 1)


def test_pixel_spectra_are_the_nonnegative_minimum():
    cube, spectra, abundance = problem(1, bands=4)
    cube, shape = cube - 0.4, (2, 3, 3, 4)

    def cost(flat):
        local = flat.reshape(shape)
        return misfit(cube, abundance, local) + 0.1 * np.sum((local - spectra) ** 2)

    expected = slsqp(cost, np.ones(72), bounds=[(0, None)] * 72)
    assert (expected < 1e-9).sum() > 5
    found = variability.pixel_spectra(cube, abundance, spectra, 0.2)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-5)


def test_plmm_falls_to_the_minimum_that_a_generic_optimiser_finds():
    cube, spectra, _ = problem(3, shape=(2, 2), count=2, bands=3)
    cube, spectra = cube + 1, spectra + 1
    rounds = variability.plmm(cube, spectra, **PLMM)
    costs = [plmm_cost(cube, *estimate[:3]) for estimate in islice(rounds, 150)]
    assert np.diff(costs).max() < 1e-7

    def cost(v):
        abundance = np.stack([v[:4], 1 - v[:4]], -1).reshape(2, 2, 2)
        return plmm_cost(cube, abundance, v[4:10].reshape(2, 3), v[10:].reshape(2, 2, 2, 3))

    start = np.r_[baselines.fcls(cube, spectra)[..., 0].ravel(), np.tile(spectra.ravel(), 5)]
    best = slsqp(cost, start, bounds=[(0, 1)] * 4 + [(0, None)] * 30)
    assert costs[-1] == pytest.approx(cost(best), rel=1e-3)
    assert costs[-1] < 0.95 * costs[0]


@pytest.mark.parametrize("method", [variability.elmm, variability.glmm], ids=["elmm", "glmm"])
def test_a_scaled_model_falls_to_a_minimum_that_a_generic_optimiser_keeps(method):
    cube, spectra, _ = problem(4, shape=(1, 3), count=2, bands=3)
    cube, spectra = cube + 0.5, spectra + 0.5
    rounds = list(islice(method(cube, spectra, **SCALED), 400))
    last = rounds[-1]
    assert last.scales.shape[-1] == (3 if method is variability.glmm else 1)

    # As a smooth problem: 3 shares, bounds on their 3 differences, 18 spectra, and the scales.
    def cost(v):
        abundance = np.stack([v[:3], 1 - v[:3]], -1)[None]
        local, scales = v[6:24].reshape(1, 3, 2, 3), v[24:].reshape(last.scales.shape)
        return scaled_cost(cube, abundance, spectra, local, scales) + 0.03 * 2 * v[3:6].sum()

    def flat(estimate):
        shares = estimate.abundance[0, :, 0]
        return np.r_[shares, abs(d @ shares), estimate[2].ravel(), estimate.scales.ravel()]

    d, rest = np.roll(np.eye(3), 1, 0) - np.eye(3), np.zeros((3, 18 + last.scales.size))
    bound = LinearConstraint(np.block([[d, np.eye(3), rest], [-d, np.eye(3), rest]]), 0)
    best = slsqp(cost, flat(last), bound, [(0, 1)] * 6 + [(0, None)] * rest.shape[1])
    assert cost(flat(last)) < cost(flat(rounds[9])) < cost(flat(rounds[0]))
    assert cost(flat(last)) - cost(best) < 0.01 * (cost(flat(rounds[0])) - cost(best))


def test_piecewise_abundances_minimise_the_total_variation_problem():
    cube, spectra, found = problem(2)
    # As a smooth problem: 18 abundances, then 36 upper bounds on their absolute differences.
    d = np.stack([differences(unit.reshape(found.shape)) for unit in np.eye(18)], axis=1)
    constraints = [
        LinearConstraint(np.block([[d, np.eye(36)], [-d, np.eye(36)]]), 0),
        LinearConstraint(np.hstack([np.kron(np.eye(6), np.ones(3)), np.zeros((6, 36))]), 1, 1),
    ]

    def cost(v):
        return np.sum((cube - v[:18].reshape(found.shape) @ spectra) ** 2) / 2 + 0.05 * v[18:].sum()

    expected = slsqp(cost, np.full(54, 1 / 3), constraints, [(0, 1)] * 54)[:18]
    local, duals = np.broadcast_to(spectra, (2, 3, *spectra.shape)), np.zeros((2, *found.shape))
    for _ in range(75):
        found, duals = variability.piecewise_abundance(cube, local, found, duals, 0.05)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-3)


def test_minimum_volume_finds_the_corners_that_no_pixel_reaches():
    rng = np.random.default_rng(0)
    spectra, shares = rng.uniform(size=(3, 10)), rng.dirichlet(np.ones(3), 1500)
    pixels = shares[shares.max(1) < 0.75] @ spectra
    start = pixels[(pixels @ np.linalg.pinv(spectra)).argmax(0)]
    assert abs(start - spectra).max() > 0.1
    found = extraction.minimum_volume(pixels, start, 3000)
    assert abs(found[:, None] - spectra).max(-1).min(0).max() < 0.02


def test_archetypes_are_the_pure_spectra_at_their_own_brightness():
    rng = np.random.default_rng(0)
    spectra = rng.uniform(size=(3, 20)) * [[0.3], [1], [0.6]]
    found = extraction.archetypes(rng.dirichlet([0.1] * 3, 150) @ spectra, 3, seed=0)[0]
    assert abs(found[:, None] - spectra).max(-1).min(0).max() < 0.03


def test_the_autoencoder_learns_a_linear_scene():
    _, spectra, truth = problem(0, shape=(12, 12), bands=20)
    rounds = neural_baselines.autoencoder(truth @ spectra, spectra, decoder_rate=1e-5, sparsity=0)
    assert metrics.nrmse(truth, after(rounds, 2).abundance) < 0.1


def test_ndu_reaches_the_minimum_of_its_cost():
    cube, spectra, _ = problem(0, bands=5)
    features, chain = nonlinear_baselines.ndu_features(cube, 3, 0), np.diff(np.eye(5), axis=0)
    kernel = np.kron(features @ features.T, np.linalg.inv(np.eye(5) + 2 * chain.T @ chain))
    # With f at its best, the cost is a quadratic form in the linear model's residuals.
    weights = np.linalg.inv(np.eye(30) + kernel / (0.1 * 6))

    def cost(a):
        residual = (cube - a.reshape(2, 3, 3) @ spectra).ravel()
        return residual @ weights @ residual

    sums = LinearConstraint(np.kron(np.eye(6), np.ones(3)), 1, 1)
    expected = slsqp(cost, np.full(18, 1 / 3), sums, [(0, 1)] * 18)
    found = after(nonlinear_baselines.ndu(cube, spectra, ridge=0.1, smoothness=2), 100)
    np.testing.assert_allclose(found.abundance.ravel(), expected, atol=2e-3)


@pytest.mark.parametrize(
    ("peer", "weights"),
    [("egu_net", {"guidance": 1, "rate": 3e-3}), ("rbf_aec", {"decoder_rate": 1e-5, "rate": 1e-2})],
)
def test_the_nonlinear_autoencoders_learn_a_bilinear_scene(peer, weights):
    _, spectra, a = problem(0, shape=(24, 24), bands=20)
    cube = a @ spectra + (a @ spectra) ** 2 - a**2 @ spectra**2
    found = after(getattr(nonlinear_baselines, peer)(cube, spectra, **weights), 4).abundance
    assert metrics.nrmse(a, found) < 0.25


def test_deepguns_steps_reach_the_codes_that_a_generic_optimiser_finds(seeded):
    bases, pixel, shares = torch.randn(2, 2, 8), torch.randn(1, 8), torch.tensor([[0.3, 0.7]])
    generators = [lambda z, basis=basis: (z + 0.1 * z.sin()) @ basis for basis in bases]

    def cost(flat):
        codes = flat.reshape(2, 2)
        local = np.einsum("pz,pzb->pb", codes + 0.1 * np.sin(codes), bases.numpy())
        return np.sum((pixel.numpy() - shares.numpy() @ local) ** 2) + 0.2 * np.sum(flat**2)

    codes = torch.zeros(1, 2, 2)
    for _ in range(10):
        codes, _ = neural_baselines.better_codes(generators, pixel, shares, codes, 0.2)
    np.testing.assert_allclose(codes.ravel(), slsqp(cost, np.zeros(4)), atol=5e-3)


def test_deepgun_beats_fcls_where_the_spectra_vary():
    rng = np.random.default_rng(0)
    spectra, ways = rng.uniform(size=(2, 2, 30))
    local = spectra + 0.25 * rng.standard_normal((20, 20, 2, 1)) * (ways - 0.5)
    truth = rng.dirichlet([0.1, 0.1], (20, 20))
    cube = np.einsum("yxp,yxpb->yxb", truth, local)
    generators = [
        neural_baselines.Generator(cube[truth[..., k] > 0.99][:100], spectra[k], 0, 120)
        for k in (0, 1)
    ]
    found = after(neural_baselines.deepgun(cube, generators, closeness=1e-3, variation=1e-5), 8)
    errors = (metrics.nrmse(truth, x) for x in (found.abundance, baselines.fcls(cube, spectra)))
    assert next(errors) < 0.7 * next(errors)


def test_the_search_finds_the_weights_of_least_error():
    def error(weights):
        return 1 + np.log10(weights["a"] / 300) ** 2 + np.log10(weights["b"] / 0.01) ** 2

    found = tuning.search(error, {"a": 1, "b": 1})
    assert found == pytest.approx({"a": 10**2.5, "b": 0.01})


def test_the_best_round_is_kept_and_the_rounds_end_when_they_stop_gaining():
    errors = iter([5, 3, 4, 2, 3, 3, 3, 1])
    rounds = (baselines.Estimate(error, None) for error in errors)
    assert tuning.best_round(rounds, lambda estimate: estimate.abundance)[:2] == (2, 4)
    assert list(errors) == [1]


def test_tuned_elmm_beats_the_peer_that_it_starts_from():
    made = simulate.scene("canopy", shape=(12, 12), n_endmembers=3, bands=20)
    contest = Contest(Scene(made.cube.values, made.abundance.values, made.spectra.values), seed=0)

    def error(estimate):
        order = metrics.align(made.abundance, estimate.abundance)
        return metrics.nrmse(made.abundance, estimate.abundance[..., order])

    tuned, choices = contest.run("elmm")
    assert error(tuned) < 0.95 * error(contest.run(choices["start"])[0])


@pytest.mark.parametrize(
    ("method", "limit"),
    [("pls", 0.01), ("ridge", 0.01), ("gaussian_process", 0.01), ("label_regression", 0.1)],
)
def test_a_regression_learns_from_labels_what_the_library_has_wrong(method, limit):
    _, spectra, truth = problem(0, shape=60, bands=4)
    pixels = np.random.default_rng(0).normal(0.6 * truth @ spectra + 0.3, 1e-4)
    training = Training(pixels[:30], truth[:30], spectra, np.arange(3), 0)
    estimates = islice(LABEL_BASELINES[method](training, pixels[30:]), 3)
    assert min(metrics.nrmse(truth[30:], estimate) for estimate in estimates) < limit
    assert metrics.nrmse(truth, baselines.fcls(pixels, spectra)) > 0.25


def test_the_librarys_members_make_up_for_too_few_labels_of_one_class():
    _, spectra, truth = problem(0, shape=20)
    pixels = truth @ spectra
    training = Training(pixels[:2], truth[:2] * [np.nan, 1, np.nan], spectra, np.arange(3), 0)
    [alone], [helped] = (LABEL_BASELINES[m](training, pixels) for m in ("ridge", "ridge_library"))
    np.testing.assert_allclose(helped, truth[:, [1]], atol=1e-4)
    assert abs(alone - truth[:, [1]]).max() > 0.1


@pytest.mark.parametrize("method", BLIND_BASELINES)
def test_a_blind_peer_recovers_mixtures_that_have_one_factorisation(method):
    _, spectra, truth = problem(0, shape=30)
    truth[:3], spectra[:, :3] = np.eye(3), np.eye(3)  # a pure pixel and an own band for each
    found = BLIND_BASELINES[method](truth @ spectra, 3, 0)
    error = abs(found[:, metrics.align(truth, found)] - truth).max()
    assert error < (0.02 if method == "nmf" else 1e-5)


@pytest.mark.parametrize("method", ["nnls", "slopes", "albedos"])
def test_least_squares_on_all_members_is_exact_for_its_own_kind_of_mixture(method):
    _, members, weights = problem(0, shape=10, count=4, bands=30)
    hapke = parts.HapkeMixing()(torch.tensor(weights), torch.tensor(members)).numpy()
    pixels = {"nnls": 0.7 * weights @ members, "slopes": weights @ members + 0.2, "albedos": hapke}
    found = LIBRARY_BASELINES[method](pixels[method], members, np.array([0, 1, 0, 1]), None)
    np.testing.assert_allclose(found, weights[:, :2] + weights[:, 2:], atol=1e-6)


@pytest.mark.parametrize("method", ["ensemble", "regression"])
def test_a_method_that_uses_each_member_beats_the_class_means(method):
    rng = np.random.default_rng(0)
    members, classes = rng.uniform(size=(9, 12)), np.arange(9) % 3
    members /= np.linalg.norm(members, axis=1, keepdims=True)
    members[:, 0] = 0.3  # as where spectra are normalised at one band
    truth = rng.dirichlet(np.ones(3), 200)
    spectra = members[3 * rng.integers(3, size=(200, 3)) + np.arange(3)]
    pixels = np.einsum("np,npl->nl", truth, spectra)
    ours, means = (LIBRARY_BASELINES[m](pixels, members, classes, rng) for m in (method, "fcls"))
    assert np.allclose(ours.sum(1), 1)
    assert metrics.nrmse(truth, ours) < 0.3 * metrics.nrmse(truth, means)
