"""The two guides."""

import numpy as np
import own_parts
import pytest
import torch
from pyro import poutine
from quick import brief_fit, pixels_of, scene
from scipy import stats

import pyro_idnet as idn
from pyro_idnet.program import traces

pytestmark = pytest.mark.usefixtures("seeded")


@torch.no_grad()
def test_the_conditional_of_the_codes_is_exact_for_linear_mixing():
    """Then log p / q doesn't depend on the codes, and equals the closed form of p(y | a)."""
    cube = scene("variable").cube
    parts, y = brief_fit(cube, illumination=False).parts, pixels_of(cube, 1)
    a = torch.tensor([0.5, 0.3, 0.2])
    p, q = traces.run(parts, y, 8, traces.scene_medians(parts) | {"a": a[None, None]})
    log_p, log_q = traces.log_probs(p), traces.log_probs(q)
    found = log_p["y"] + log_p["z"] - log_q["z"] - log_q["z_noise"]

    slopes = (a[:, None, None] * parts.slopes({})).flatten(0, 1).double()
    whitening = parts.noise.whiten(torch.eye(parts.bands)).double()
    covariance = torch.linalg.inv(whitening @ whitening.T) + slopes.T @ slopes
    exact = stats.multivariate_normal(a @ parts.spectra({}), covariance).logpdf(y[0])
    assert len(slopes) and np.allclose(found, exact, atol=0.05)


@pytest.mark.parametrize(
    ("options", "order"),
    [
        ({}, ["a", "light", "z"]),
        ({"preset": "paper"}, ["z", "M", "a"]),
        ({"encoder": own_parts.CodesThenShares()}, ["z", "a", "light"]),
    ],
    ids=["default", "paper", "own encoder"],
)
def test_the_encoder_chooses_the_order_of_the_chain_rule(options, order):
    cube = scene("canopy").cube
    trace = poutine.trace(brief_fit(cube, **options).guide).get_trace(pixels_of(cube, 2))
    assert [name for name in traces.values(trace) if name in ("a", "light", "z", "M")] == order


def test_a_users_encoder_is_offered_simulated_pixels_before_training():
    class Curious(own_parts.CodesThenShares):
        def warm_start(self, simulate):
            self.seen = simulate(500)

    seen = brief_fit(scene().cube, encoder=Curious(), shared_error=False).parts.encoder.seen
    assert torch.allclose(seen.weights @ seen.spectra, seen.clean, atol=1e-5)
    assert ((seen.y - seen.clean) @ seen.whitening).std().item() == pytest.approx(1, abs=0.05)


def test_codes_of_another_size_than_the_endmember_models_are_refused():
    with pytest.raises(idn.InputError, match="codes have 2 dimensions"):
        brief_fit(scene().cube, preset="paper", encoder=idn.parts.ListaEncoder(3))
