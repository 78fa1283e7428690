"""Fits to a library, or to labelled tuples."""

import numpy as np
import pytest
import torch
import xarray as xr
from quick import scene

import pyro_idnet as idn


def test_a_library_is_resampled_and_its_names_carry_through():
    truth, finer = scene(bands=30), scene(bands=200)
    names = ["oak", "<b>sand</b>", "=1+1"]
    coords = {"spectrum": names, "wavelength": finer.cube.wavelength.variable}
    library = xr.DataArray(finer.spectra.values * 100, coords, ("spectrum", "band"))[:, 20:]
    net = idn.IDNet(epochs=0, final_steps=40).fit(truth.cube, library=library)
    result = net.unmix(truth.cube)
    assert list(result.endmember.values) == names and result.sizes["band"] < 30
    assert idn.metrics.nrmse(truth.abundance, result.abundance) < 0.12
    assert "doesn't cover" in net.notes[0] and "multiplied by 0.01" in result.notes.replace(
        "0.0099", "0.01"
    )


def test_a_library_with_many_spectra_to_a_class_gives_variability():
    truth = scene("variable")
    members = truth.pixel_spectra.values[0, :20].reshape(60, 30)
    coords = {"material": ("spectrum", list("abc") * 20)}
    library = xr.DataArray(members, coords, ("spectrum", "band"))
    result = idn.IDNet(epochs=0, final_steps=4).fit(truth.cube, library=library).unmix(truth.cube)
    bundles = members.reshape(20, 3, 30)
    assert np.allclose(result.spectra, bundles.mean(0), atol=1e-5)
    assert np.allclose(result.spectra_sd, bundles.std(0), atol=2e-3)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_labelled_tuples_fix_the_materials_and_their_order(preset):
    truth = scene()
    tuples = truth.cube[0], truth.abundance[0], torch.tensor(truth.spectra.values)
    net = idn.IDNet(preset=preset, epochs=1, epoch_steps=10, final_steps=40)
    result = net.fit(truth.cube, tuples=tuples).unmix(truth.cube)
    assert idn.metrics.nrmse(truth.abundance, result.abundance) < 0.15
    assert "supervised" in result.term
