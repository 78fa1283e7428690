"""What earlier versions saved, and the names that they made public, still work."""

import re
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import own_parts
import pytest
import safetensors.numpy
import xarray as xr
from quick import brief_fit, scene

import pyro_idnet as idn
from pyro_idnet.output import write_results

RELEASED = Path(__file__).parent
MODELS = sorted(RELEASED.glob("*.safetensors"))
# Format 4 holds these in another form. The recorded results show that nothing of them is lost.
MIGRATED = re.compile(
    r"parts\.(prior\.logit|endmembers\.(first|change|axes)|mixing\.(strength|peak)|noise\.log_ratio"
    r"|gap\.logit|illumination\.(log_sd|level)|added\.(root|scene\..*)|shared_error\.outside)"
)
PUBLIC = {
    "pyro_idnet": """IDNet InputError Settings TrainingError compare read_cube read_library
        scene_wide verdict endmembers io metrics output parts plots simulate""",
    "pyro_idnet.endmembers": "Start count_endmembers",
    "pyro_idnet.errors": "InputError TrainingError",
    "pyro_idnet.io": "describe match_library read_cube read_library to_map_grid",
    "pyro_idnet.metrics": "align coverage interval_score nrmse sad sam",
    "pyro_idnet.output": "write_results",
    "pyro_idnet.parts": """BilinearMixing DirichletPrior Encoder Endmembers GaussianNoise
        HapkeMixing LinearEndmembers LinearMixing ListaEncoder LogisticNormalPrior Mixing
        NeuralEndmembers NeuralMixing Noise Parts PostNonlinearMixing Prior ResidualEncoder
        StudentTNoise""",
    "pyro_idnet.plots": """abundance_maps calibration guide_against_nuts interval_maps simplex
        spectra training""",
    "pyro_idnet.settings": "PRESETS Settings",
    "pyro_idnet.simulate": "scene",
    "pyro_idnet.trust": "verdict",
}


@pytest.mark.parametrize("model", MODELS, ids=lambda path: path.stem)
def test_a_model_of_each_released_format_gives_its_recorded_result(model):
    net, recorded = idn.IDNet.load(model), np.load(model.with_suffix(".npz"))
    result = net.unmix(recorded["cube"], full=True)
    # Under the default guide, the recorded nonlinearity is the encoder's, and so is wrong.
    corrected = set() if net.parts.encoder.codes_first else {"nonlinearity"}
    for name in set(recorded) - {"cube"} - corrected:
        assert np.allclose(result[name], recorded[name], atol=1e-4, equal_nan=True), name


@pytest.mark.parametrize("model", MODELS, ids=lambda path: path.stem)
def test_a_released_model_loses_nothing_when_saved_again(model, tmp_path):
    net, cube = idn.IDNet.load(model), np.load(model.with_suffix(".npz"))["cube"]
    net.save(tmp_path / "model")
    xr.testing.assert_identical(idn.IDNet.load(tmp_path / "model").unmix(cube), net.unmix(cube))
    old, new = (safetensors.numpy.load_file(path) for path in (model, tmp_path / "model"))
    for name in old:
        if not MIGRATED.fullmatch(name):
            np.testing.assert_array_equal(new[name], old[name], name, strict=True)


def test_a_result_of_the_first_format_opens_whole_and_can_be_used(tmp_path):
    result, recorded = xr.load_dataset(RELEASED / "1-result.nc"), np.load(RELEASED / "1-result.npz")
    assert result.format_version == 1
    assert set(result) == set(recorded) - {"cube", "verdict"}
    for name in result:
        np.testing.assert_array_equal(result[name], recorded[name])
    # The wording has changed, and wide intervals are now a note. The figures are the same.
    figures = (
        set(re.findall(r"\d[\d.]*\d%?", " ".join(x[1:])))
        for x in (idn.verdict(result), recorded["verdict"])
    )
    assert {"83%", "0.21"} <= set.intersection(*figures)
    assert set(recorded["verdict"][1:3]) <= set(idn.verdict(result))
    for name in "abundance_maps", "interval_maps", "spectra", "calibration", "training":
        assert getattr(idn.plots, name)(result).axes[0].has_data(), name

    cube = xr.DataArray(recorded["cube"], result.band.coords, ("y", "x", "band"))
    assert write_results(tmp_path, result, cube) == idn.verdict(result)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc"), result)


@pytest.mark.parametrize("module", PUBLIC)
def test_public_names_import_from_where_they_did(module):
    assert [n for n in PUBLIC[module].split() if not hasattr(import_module(module), n)] == []


def test_earlier_names_still_serve():
    class Watching(own_parts.Favouring):
        def setup(self, start):
            super().setup(start)
            self.start = start

    cube = scene("canopy").cube
    parts = brief_fit(cube, prior=Watching(), mixing=own_parts.Veiled(), shared_error=False).parts
    assert parts.count == parts.prior.count == parts.n_endmembers == 3
    assert parts.added is parts.autoguide
    estimate = idn.endmembers.count_endmembers(cube)
    assert estimate.count == estimate.n_endmembers

    start, error = parts.prior.start, object()
    assert start.doubt is start.systematic_error
    others = {name: value for name, value in vars(start).items() if name != "systematic_error"}
    assert idn.endmembers.Start(doubt=error, **others).systematic_error is error
    assert replace(start, doubt=error).systematic_error is error
    assert replace(start, systematic_error=error).doubt is error
