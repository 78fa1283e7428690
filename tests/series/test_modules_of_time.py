"""Each fast path of a series, against the Pyro program that it is the posterior of."""

from itertools import product

import numpy as np
import pytest
import torch
from pyro import poutine
from torch.autograd.functional import hessian, jacobian

from pyro_idnet.inference.calibration import Weights
from pyro_idnet.inference.regions import shared_change
from pyro_idnet.inference.response import learn_response
from pyro_idnet.inference.smoother import smooth
from pyro_idnet.parts import Calibration, Dynamics, Motion
from pyro_idnet.posterior.dated import Course
from pyro_idnet.program import series

pytestmark = pytest.mark.usefixtures("seeded")
YEARS = torch.tensor([0, 0.2, 0.3, 0.9], dtype=torch.float64)
SHARES, RATES = torch.tensor([0.6, 0.4]).double(), torch.tensor([0.05, 0.2, 0.1]).double()
NO_PULL = torch.zeros(4, 2, 1)


class TwoPaces(Dynamics):
    def forward(self, years):
        return Motion(*(x[[1, 4]] if x.dim() < 4 else x[:, [1, 4]] for x in super().forward(years)))


def run(model, values, *arguments):
    return poutine.trace(poutine.condition(model, values)).get_trace(*arguments)


def one_place(readings, seen, copies=1, error_sd=0.0):
    """Of two materials, with the first's fraction as the coordinate."""
    values = (
        (torch.tensor(readings) * torch.tensor(seen))[:, None],
        torch.tensor([1e-3, 2e-3, 1e-3, 5e-4]),
        torch.tensor(seen),
        torch.tensor([0.5, 0.5]),
        torch.tensor([[1.0], [-1.0]]),
        torch.full((4, 2), error_sd),
    )
    return series.Places(*(x[..., None].expand(*x.shape, copies) for x in values))


def history(breaks, paces, steps):
    count = len(steps)
    values = {"pace_shares": SHARES, "break_rates": RATES}
    for t in range(4):
        values[f"step_{t}"] = steps[:, None, 2 * t : 2 * t + 2].double()
        values[f"pace_{t}"] = torch.full((count,), paces[t])
        values[f"break_{t}"] = torch.full((count,), float(breaks[t])).double()
    return values


def by_enumeration(readings, seen):
    """Given its breaks and paces the model is linear in the steps, so eight places show it."""
    found, places = [], one_place(readings, seen, 8)
    for choices in product([0, 1], *[[None, 0, 1]] * 3):
        breaks, paces = [x is not None for x in choices], [x or 0 for x in choices]
        trace = run(
            series.course_model,
            history(breaks, paces, torch.eye(8)),
            TwoPaces(),
            YEARS,
            places,
            NO_PULL,
        )
        slopes = trace.nodes["fractions"]["value"][..., 0].numpy() - 0.5
        noise = np.array([trace.nodes[f"reading_{t}"]["fn"].variance[0, 0] for t in range(4)])
        prior, y, kept = slopes @ slopes.T, np.array(readings)[seen], np.ix_(seen, seen)
        total = (prior + np.diag(noise))[kept]
        gain = prior[:, seen] @ np.linalg.inv(total)
        weight = np.exp(-y @ np.linalg.solve(total, y) / 2) / np.linalg.det(total) ** 0.5
        weight *= np.prod([r if b else 1 - r for r, b in zip(RATES, breaks[1:], strict=True)])
        weight *= np.prod([SHARES[x] for x in choices if x is not None])
        found.append((weight, gain @ y, (prior - gain @ prior[seen]).diagonal(), breaks))
    weights, means, variances, breaks = map(np.array, zip(*found, strict=True))
    weights /= weights.sum()
    mean = weights @ means
    return mean, weights @ (variances + (means - mean) ** 2), weights @ breaks


@pytest.mark.parametrize(
    ("readings", "seen", "tolerance"),
    [
        ([-0.1, -0.06, 0.05, 0.11], [True] * 4, 1e-3),
        ([-0.2, -0.19, 0.22, 0.17], [True] * 4, 1e-3),
        ([-0.1, 0, 0.12, 0.1], [True, False, True, True], 0.05),  # whose two breaks count as one
        ([0, 0.03, -0.02, 0], [False, True, True, False], 0.05),
    ],
)
def test_the_smoother_is_the_sum_over_all_histories(readings, seen, tolerance):
    mean, variance, p_break = by_enumeration(readings, seen)
    found = smooth(one_place(readings, seen), TwoPaces()(YEARS), SHARES, RATES, kept=4)
    np.testing.assert_allclose(found.moved[:, 0, 0], mean, atol=tolerance / 10)
    np.testing.assert_allclose(found.variance[:, 0, 0] ** 0.5, variance**0.5, rtol=tolerance)
    np.testing.assert_allclose(found.p_break[1:, 0], p_break[1:], atol=tolerance)


def test_two_steps_of_the_dynamics_are_one_of_twice_the_time():
    _, moves, added, _ = Dynamics()(torch.tensor([0.0, 1, 2, 4, 5, 6, 9], dtype=torch.float64))
    torch.testing.assert_close(moves[2], moves[0] @ moves[0])
    torch.testing.assert_close(added[2], moves[0] @ added[0] @ moves[0].mT + added[0])


def test_a_places_error_cancels_as_it_does_in_the_models_draws():
    steps = torch.tensor([1.0, 0, 0, 0, -1, 0, 0, 0]).expand(20_000, -1)
    places = one_place([0.0] * 4, [True] * 4, len(steps), 0.1)
    values = history([1, 0, 1, 0], [0] * 4, steps)
    drawn = run(series.course_model, values, TwoPaces(), YEARS, places, NO_PULL).nodes["fractions"][
        "value"
    ]
    mean = torch.tensor([[0.8, 0.2]] * 2 + [[0.2, 0.8]] * 2)[..., None]
    course = Course(*[None] * 8)._replace(mean=mean, error_sd=places.error_sd[..., :1])
    for weights in torch.tensor([[-1.0, 1, 0, 0], [-1, 0, 0, 1], [1, 1, 1, 1]]):
        wanted = torch.tensordot(weights.double(), drawn, 1).var(0)
        np.testing.assert_allclose(course.kept_variance(weights, 2)[:, 0], wanted, 0.06, 1e-9)


def gaussian_posterior(model, arguments, fixed, names):
    """The mean and a root of the covariance of these sites, by one step of Newton's method."""
    nodes = run(model, fixed, *arguments).nodes
    shapes = {name: nodes[name]["value"].shape for name in names}

    def sites(x):
        pieces = x.split([shape.numel() for shape in shapes.values()])
        return {name: piece.view(shapes[name]) for name, piece in zip(names, pieces, strict=True)}

    def height(x):
        return run(model, fixed | sites(x), *arguments).log_prob_sum()

    zero = torch.zeros(sum(shape.numel() for shape in shapes.values()), dtype=torch.float64)
    precision = -hessian(height, zero, vectorize=True)
    mode = torch.linalg.solve(precision, jacobian(height, zero))
    evidence = height(mode) - precision.logdet() / 2
    return (
        sites(mode),
        [sites(x) for x in torch.linalg.cholesky(precision.inverse()).T.contiguous()],
        evidence,
    )


def test_the_calibrations_weights_are_the_models_posterior():
    part, spectra = Calibration(), torch.rand(2, 5).double()
    shapes = part.shapes(spectra, torch.zeros(2, 0, 5).double(), torch.arange(5.0).double())
    features = part.seasons(YEARS), part.drifts(YEARS)
    given = (torch.randn(shape).double() for shape in [(4, 2, 2), (5, 4), (4, 2, 4)])
    departures = series.Departures(
        shapes, spectra, torch.randn(2, 2, 5).double(), *features, *given
    )
    names = "gain", "band_gain", "offset", "look", "transfer", "season", "ageing", "slow_transfer"

    def flat(x):
        look = x["look"] + features[0] @ x["season"] + features[1][:, :1] * x["ageing"]
        transfer = x["transfer"] + features[1] @ x["slow_transfer"]
        return torch.cat([x["gain"], x["band_gain"], x["offset"], look, transfer], 1)

    weights, gaps = Weights(departures), []
    for sizes, misfit in (
        (0.1 + torch.rand(8).double(), torch.rand(()).double()),
        (torch.ones(8).double(), torch.ones(()).double()),
    ):
        fixed = {"calibration_sizes": sizes, "calibration_misfit": misfit}
        mode, roots, evidence = gaussian_posterior(
            series.calibration_model, (part, departures), fixed, names
        )
        evidence -= part().log_prob(sizes).sum() + series.misfit_prior().log_prob(misfit)
        gaps.append(evidence - weights.log_evidence(sizes, misfit))
        torch.testing.assert_close(weights.given()[0], flat(mode))
        sd = torch.stack(list(map(flat, roots))).norm(dim=0)
        np.testing.assert_allclose(weights.given(8000).std(0), sd, rtol=0.06)
    torch.testing.assert_close(*gaps)


def test_a_regions_shared_change_is_the_models_posterior():
    residuals = torch.tensor([[3.0], [-4], [0], [5]]).double()
    noise, size = (
        torch.tensor([[1], [2], [torch.inf], [0.5]]).double(),
        torch.tensor([50.0]).double(),
    )
    found = shared_change(YEARS, residuals[:, None], noise[:, None], size[None])
    assert found.step > 1
    arguments = YEARS, residuals, noise, found.step[0], size
    mode, roots, _ = gaussian_posterior(
        series.region_model, arguments, {}, ("region_line", "region_step", "region_error")
    )
    mean, *errors = (
        series.line_features(YEARS) @ x["region_line"] + x["region_step"] for x in (mode, *roots)
    )
    torch.testing.assert_close(found.mean[:, 0], mean)
    line, errors = ((1 - found.own) * found.loadings)[..., 0, 0], torch.stack(errors)[..., 0]
    own = (found.step * (1 - found.own) / 2)[:, 0, 0].diag()
    torch.testing.assert_close(own + line.T @ line, errors.T @ errors)


def test_the_response_undoes_the_pull_of_a_flat_prior():
    """The posterior mean of a fraction in Gaussian noise, by quadrature."""
    truth, grid = torch.rand(40_000, 1), torch.linspace(0, 1, 201)
    mean = (-((truth + 0.1 * torch.randn_like(truth) - grid) ** 2) / 0.02).softmax(1) @ grid[
        :, None
    ]
    truth, mean = (torch.cat([x, 1 - x], 1) for x in (truth, mean))
    undone = mean + learn_response(truth, mean, torch.eye(2))(mean.T).T
    rare = truth[:, 0] < 0.05
    before, after = ((x - truth)[rare, 0].mean() for x in (mean, undone))
    assert before > 0.06 and abs(after) < before / 2
    torch.testing.assert_close(undone.sum(1), torch.ones(len(undone)))
