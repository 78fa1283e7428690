"""The prior that learns what occurs together, and spectra that drift over the image."""

import numpy as np
import pytest
import torch
from quick import BRIEF, SHORT, scene
from scipy import stats

import pyro_idnet as idn
from pyro_idnet.parts.unknown import at

SPECTRA = scene(n_endmembers=4).spectra.values
VARYING = scene("variable")
PLACE = dict(zip(["row", "column"], np.indices(VARYING.cube.shape[:2]), strict=True))


@pytest.fixture(scope="module")
def paired():
    """Materials 0 and 1 occur together, and so do 2 and 3."""
    rng = np.random.default_rng(0)
    a = np.vstack([rng.dirichlet(alpha, 300) for alpha in ([2, 2, 0.1, 0.1], [0.1, 0.1, 2, 2])])
    y = a @ SPECTRA + rng.normal(0, 0.003, (600, 30))
    options = SHORT | {"final_steps": 4, "library_gap": False}
    return y, idn.IDNet(prior=idn.parts.CooccurrencePrior(), **options).fit(y, library=SPECTRA)


def test_without_cooccurrence_the_prior_is_the_dirichlet(paired):
    alpha = torch.tensor([0.3, 0.7, 1.5, 2.5])
    values = {"concentration": alpha, "cooccurrence": torch.zeros(4, 4)}
    a = np.random.default_rng(0).dirichlet(np.ones(4), 20)
    found = at(paired[1].parts.prior, values)().log_prob(torch.tensor(a).float())
    assert found.numpy() == pytest.approx(stats.dirichlet(alpha).logpdf(a.T), abs=1e-3)


def test_the_prior_learns_which_materials_occur_together(paired, tmp_path):
    y, net = paired
    links = np.corrcoef(net.parts.prior().sample((4000,)).T)
    # In any Dirichlet, all the materials trade against each other.
    assert min(links[0, 1], links[2, 3]) > 0 > links[:2, 2:].max()
    drawn = net.posterior(y[:2], 5, sites=["cooccurrence"]).posterior.cooccurrence
    assert drawn.dims == ("chain", "draw", "prevailing", "endmember")
    net.save(tmp_path / "model")
    assert idn.IDNet.load(tmp_path / "model").unmix(y[:9]).equals(net.unmix(y[:9]))


@pytest.fixture(scope="module")
def drifting():
    part = idn.parts.DriftingEndmembers(knots=3, share=0.4)
    return idn.IDNet(3, endmembers=part, **BRIEF).fit(VARYING.cube, covariates=PLACE)


@pytest.mark.usefixtures("seeded")
def test_a_drift_takes_its_share_of_the_variance_everywhere_and_is_smooth(drifting):
    part = drifting.parts.endmembers
    fields = part.drift.prior.sample((4000, 1, 1))
    row = torch.tensor([0.0, 1, 12, 23])[:, None, None]
    z = torch.zeros(3, len(part.origin))
    with torch.no_grad():
        M = at(part, {"drift": fields})(z, row, row)[:, :, 0]
    whole = part.first[0, 1:].square().sum().item()
    assert M.var(0).sum(-1).numpy() == pytest.approx(0.4 * whole, rel=0.15)
    near, far = ((M[:, 0] - M[:, i]).var(0).sum().item() for i in (1, 3))
    assert near < 0.05 * far


def test_a_drifting_fit_saves_and_serves_a_crop(drifting, tmp_path):
    drifting.save(tmp_path / "model")
    crop = {name: x[5:9] for name, x in PLACE.items()}
    found = idn.IDNet.load(tmp_path / "model").unmix(VARYING.cube[5:9], covariates=crop)
    whole = drifting.unmix(VARYING.cube, covariates=PLACE)
    assert found.abundance.values == pytest.approx(whole.abundance.values[5:9], abs=1e-5)
    assert drifting.area(VARYING.cube, covariates=PLACE).area_sd.min() > 0


def test_a_drift_without_places_or_knots_is_refused():
    with pytest.raises(idn.InputError, match="at least 1 knot"):
        idn.parts.DriftingEndmembers(knots=0)
    with pytest.raises(idn.InputError, match="column"):
        idn.IDNet(3, endmembers=idn.parts.DriftingEndmembers()).fit(VARYING.cube)
