"""The two guides."""

import numpy as np
import pytest
import torch
from quick import brief_fit, pixels_of, scene
from scipy import stats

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
