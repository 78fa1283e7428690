"""Which fits take all their epochs."""

from dataclasses import replace

import pyro
import pytest

import pyro_idnet as idn
from pyro_idnet import settings

SCENE = idn.simulate.scene(shape=(12, 12), n_endmembers=3, bands=12)
PURE = SCENE.abundance.round().where(SCENE.abundance.max("endmember") > 0.8)


@pytest.mark.parametrize(
    ("made", "given", "epochs"),
    [
        ({}, {}, 1),
        ({"epochs": 2}, {}, 2),
        ({"shared_error": False}, {}, 3),
        ({"prior": idn.parts.DirichletPrior(1.0)}, {}, 3),
        ({}, {"library": SCENE.spectra.values}, 3),
        ({}, {"labels": PURE, "label_kind": "pure"}, 3),
        ({}, {"optim": pyro.optim.Adam({})}, 3),
    ],
)
def test_only_a_searched_fit_of_the_shipped_sites_stops_after_one_epoch(
    made, given, epochs, monkeypatch
):
    short = {"warmup_steps": 1, "epoch_steps": 1, "final_steps": 1, "starts": 1}
    monkeypatch.setitem(settings.PRESETS, "default", replace(settings.PRESETS["default"], **short))
    result = idn.IDNet(3, **made).fit(SCENE.cube, **given).unmix(SCENE.cube[:1])
    assert result.history.sel(term="elbo").count() == epochs
