"""The search's numerical pieces, against quadrature and SciPy."""

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

from pyro_idnet.endmembers.bundles import nonnegative_fit
from pyro_idnet.endmembers.simplex import _log_inside

pytestmark = pytest.mark.usefixtures("seeded")


@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_the_simplex_evidence_matches_quadrature(alpha):
    mean, covariance = np.array([0.03, 0.1]), np.array([[25.0, -8.0], [-8.0, 16.0]]) * 1e-4
    normal = stats.multivariate_normal(mean, covariance)
    steps = np.linspace(0, 0.5**alpha, 600)  # u = b^α takes the singularity out
    density = normal.pdf(np.stack(np.meshgrid(steps, steps), -1) ** (1 / alpha)) / alpha**2
    exact = np.log(integrate.trapezoid(integrate.trapezoid(density, steps), steps))
    arguments = torch.tensor(mean)[None].float(), torch.tensor(covariance).float()
    assert _log_inside(*arguments, torch.tensor(alpha)).item() == pytest.approx(exact, abs=0.03)


def test_nonnegative_fit_agrees_with_scipy():
    spectra, pixels = torch.rand(4, 12).double(), torch.rand(30, 12).double()
    exact = [optimize.nnls(spectra.T, pixel)[0] for pixel in pixels]
    assert np.allclose(nonnegative_fit(pixels, spectra, 400), exact, atol=1e-5)
