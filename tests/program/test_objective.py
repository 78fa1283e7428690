"""The objective against the paper's formula, written out in loops."""

import math

import numpy as np
import pytest
import torch
from pyro import poutine
from quick import brief_fit, pixels_of, scene
from torch.distributions import Dirichlet, Normal

import pyro_idnet as idn
from pyro_idnet.errors import InputError
from pyro_idnet.inference.elbo import TermELBO
from pyro_idnet.program import traces
from pyro_idnet.program.objective import Batch, Objective
from pyro_idnet.program.tuples import Tuples
from pyro_idnet.settings import choose

WEIGHTS = {"lam": 2.0, "beta": 3.0, "tau": 0.05, "decoder_penalty": 0.7, "encoder_penalty": 0.3}


def paper_parts(n_endmembers=3, bands=8, **options):
    cube = scene("variable", n_endmembers, side=12, bands=bands).cube
    return brief_fit(cube, n_endmembers, preset="paper", **options).parts.double(), pixels_of(
        cube
    ).double()


def loss_and_draws(parts, settings, batch, monkeypatch):
    """One evaluation, with the guide's traces of the pixels and of the tuples."""
    seen, run = [], traces.run
    monkeypatch.setattr(traces, "run", lambda *args: seen.append(run(*args)) or seen[-1])
    objective, elbo = Objective(parts, settings), TermELBO(settings.importance_weighted)
    guide = poutine.trace(objective.guide)
    loss = elbo.differentiable_loss(objective.model, guide, batch)
    return loss, elbo.latest, traces.values(guide.trace), traces.values(seen[0][1]) if seen else {}


def log_normal(value, mean, sd):
    return Normal(mean, sd).log_prob(value).sum()


def spectrum(parts, k, z):
    """μₖ(z) and σₖ, a layer at a time."""
    decoder, hidden = parts.endmembers, z
    for layer, (weight, bias) in enumerate(
        zip(decoder.network.weights, decoder.network.biases, strict=True)
    ):
        hidden = hidden @ weight[k] + bias[k, 0]
        hidden = hidden.sigmoid() if layer == len(decoder.network.weights) - 1 else hidden.relu()
    return decoder.peak * hidden, decoder.peak * decoder.log_sd[k].exp()


def concentration(parts, y, M):
    """γ(y, M), with M as the paper's L × P matrix."""
    encoder = parts.encoder
    y, M = y / encoder.peak, M.T / encoder.peak
    h = torch.linalg.solve(M.T @ M + 1e-4 * torch.eye(M.shape[1]), M.T @ y)
    for step in encoder.log_steps.exp():
        h = (h - step * M.T @ (M @ h - y) - encoder.log_shrinkage.exp() * step).relu()
    return (encoder.log_certainty.exp() * (h + 0.1 * encoder.network(y))).relu() + 0.1


def log_densities(parts, y, a, M, Z):
    """log p(y, a, M, Z), log q(a | y, M), log q(M | Z) and log q(Z | y)."""
    mixing, codes = parts.mixing, parts.encoder.codes(y[None])
    nonlinear = 0.1 * mixing.peak * mixing.network(torch.cat([a, M.ravel() / mixing.peak]))
    log_p = log_normal(y, M.T @ a + nonlinear, parts.noise.sd()) + math.lgamma(len(a))
    log_m = log_z = 0
    for k in range(len(a)):
        log_m = log_m + log_normal(M[k], *spectrum(parts, k, Z[k]))
        log_z = log_z + log_normal(Z[k], codes.mean[k], codes.stddev[k])
        log_p = log_p + log_normal(Z[k], 0.0, 1.0)
    return log_p + log_m, Dirichlet(concentration(parts, y, M)).log_prob(a), log_m, log_z


def transcription(parts, settings, y, tuples, drawn, tuple_codes):
    terms = dict.fromkeys(["elbo", "sparsity", "supervised", "posterior", "tuple_sparsity"], 0)
    for n in range(len(y)):
        for i in range(settings.draws):
            a, M, Z = drawn["a"][i, n, 0], drawn["M"][i, n], drawn["z"][i, n]
            log_p, *log_q = log_densities(parts, y[n], a, M, Z)
            terms["elbo"] += (log_p - sum(log_q)) / settings.draws
            half_norm = concentration(parts, y[n], M).sqrt().sum() ** 2
            terms["sparsity"] -= settings.tau * half_norm / settings.draws
    K = settings.tuple_draws
    for n, (pixel, a, M) in enumerate(zip(*tuples, strict=True)):
        rows = [log_densities(parts, pixel, a, M, tuple_codes[j, n]) for j in range(K)]
        log_total = torch.stack([log_m for _, _, log_m, _ in rows]).logsumexp(0)
        for log_p, log_a, log_m, log_z in rows:
            weight = (log_m - log_total).exp()
            terms["supervised"] += settings.lam / K * weight * (log_p - log_a - log_m - log_z)
            terms["posterior"] += settings.lam * (1 + settings.beta) * (log_a + log_m) / K
        terms["tuple_sparsity"] -= settings.tau * concentration(parts, pixel, M).sqrt().sum() ** 2
    for name, part in {"decoder_penalty": parts.mixing, "encoder_penalty": parts.encoder}.items():
        layers = [layer for layer in part.network if isinstance(layer, torch.nn.Linear)]
        terms[name] = -WEIGHTS[name] * sum(x.weight.norm() + x.bias.norm() for x in layers)
    return terms


def test_each_term_and_its_gradient_equal_the_papers(monkeypatch):
    torch.manual_seed(0)
    parts, pixels = paper_parts()
    settings = choose("paper", WEIGHTS | {"draws": 2, "tuple_draws": 3})
    M = parts.spectra({}).detach() + 0.02 * torch.randn(4, 3, 8)
    a = Dirichlet(torch.full((3,), 5.0).double()).sample((4,))
    batch = Batch(pixels[:5], Tuples((a[:, None] @ M)[:, 0] + 0.01, a, M))

    kept = {}  # the terms with their graphs, which the loss sums
    monkeypatch.setattr(torch.Tensor, "detach", _keeping(kept, torch.Tensor.detach))
    loss, terms, drawn, labelled = loss_and_draws(parts, settings, batch, monkeypatch)
    expected = transcription(parts, settings, batch.y, batch.labelled, drawn, labelled["z"])

    assert set(terms) == set(expected)
    assert loss.item() == pytest.approx(-sum(expected.values()).item(), rel=1e-7)
    for name, value in expected.items():
        assert terms[name].item() == pytest.approx(value.item(), rel=1e-7), name
        ours, theirs = _gradient(kept[id(terms[name])], parts), _gradient(value, parts)
        assert theirs.norm() > 0 and (ours - theirs).norm() < 1e-6 * theirs.norm(), name


def test_a_beta_of_minus_one_leaves_its_term_out_and_a_lower_one_is_refused(monkeypatch):
    parts, pixels = paper_parts()
    M, a = parts.spectra({}).detach().expand(4, -1, -1), torch.full((4, 3), 1 / 3).double()
    batch = Batch(pixels[:5], Tuples((a[:, None] @ M)[:, 0], a, M))
    terms = loss_and_draws(parts, choose("paper", {"beta": -1}), batch, monkeypatch)[1]
    assert "supervised" in terms and "posterior" not in terms
    with pytest.raises(InputError, match="from -1 up"):
        choose("paper", {"beta": -1.5})


def _keeping(kept, detach):
    def keeping(tensor):
        kept[id(detached := detach(tensor))] = tensor
        return detached

    return keeping


def _gradient(value, parts):
    options = {"retain_graph": True, "materialize_grads": True}
    learned = [parameter for parameter in parts.parameters() if parameter.requires_grad]
    gradients = torch.autograd.grad(value, learned, **options)
    return torch.cat([gradient.ravel() for gradient in gradients])


@torch.no_grad()
@pytest.mark.statistical
def test_the_weighted_estimate_approaches_its_quadrature_value(monkeypatch):
    torch.manual_seed(0)
    parts, _ = paper_parts(n_endmembers=2, bands=4, latent_dim=1)
    for weight in parts.endmembers.network.weights:  # so that M says much about Z
        weight *= 2.5
    parts.endmembers.log_sd.fill_(math.log(0.05))
    M = parts.decode(torch.tensor([[1.0], [-1.0]]).double(), {})
    a = torch.tensor([0.7, 0.3]).double()
    y = a @ M

    grid = torch.linspace(-6, 6, 49).double()
    rows = [log_densities(parts, y, a, M, Z[:, None]) for Z in torch.cartesian_prod(grid, grid)]
    log_p, log_a, log_m, log_z = torch.tensor(rows).double().T
    ratio = log_p - log_a - log_m - log_z
    exact, unweighted = ((logs.softmax(0) @ ratio).item() for logs in (log_m + log_z, log_z))

    errors = []
    for K in 1, 16, 1024:
        batch = Batch(labelled=Tuples(*(x.expand(1, *x.shape) for x in (y, a, M))))
        settings = choose("paper", {"tuple_draws": K})
        with monkeypatch.context() as patch:
            found = [loss_and_draws(parts, settings, batch, patch)[1] for _ in range(20)]
        errors.append(np.sqrt(np.mean([(K * f["supervised"].item() - exact) ** 2 for f in found])))
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < abs(exact - unweighted) / 3


def test_the_importance_weighted_bound_is_each_pixels_own():
    cube = scene().cube
    parts, y = brief_fit(cube, shared_error=False).parts, pixels_of(cube, 6)
    objective, elbo = Objective(parts, choose("default", {"draws": 5})), TermELBO(True)
    guide, model = poutine.trace(objective.guide), poutine.trace(objective.model)
    elbo.differentiable_loss(model, guide, Batch(y))
    drawn, M = traces.values(guide.trace), parts.spectra({})
    bound = 0
    for pixel, draws in zip(y, drawn["a"][:, :, 0].transpose(0, 1), strict=True):
        log_q = parts.encoder(pixel[None], M).log_prob(draws)
        log_p = Normal(draws @ M, parts.noise.sd()).log_prob(pixel).sum(-1)
        log_p += Dirichlet(parts.prior().concentration).log_prob(draws)
        bound += (log_p - log_q).logsumexp(0).item() - math.log(5)
    assert elbo.latest["elbo"].item() == pytest.approx(bound, rel=1e-4)


def test_the_history_names_every_term():
    cube = scene().cube
    history = brief_fit(cube, preset="paper").unmix(cube).history
    names = "elbo supervised posterior sparsity tuple_sparsity decoder_penalty encoder_penalty"
    assert set(history.term.values) == set(names.split())
    assert np.isfinite(history).all()


def test_the_stopping_rule_ends_training_early():
    cube = scene().cube
    net = brief_fit(cube, preset="paper", epochs=9, tolerance=1e9)
    assert net.unmix(cube).sizes["epoch"] == 2


def test_a_diverging_loss_stops_with_its_cause():
    with pytest.raises(idn.TrainingError, match=r"diverged: .*learning_rate"):
        brief_fit(scene().cube, learning_rate=1e6, clip_gradients=False)
