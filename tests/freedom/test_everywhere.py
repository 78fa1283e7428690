"""What a modeler may add works on the emulated device, in Dask's blocks, and after saving."""

import pickle

import arviz as az
import numpy as np
import pyro
import pytest
import rasterio
import xarray as xr
from emulated_gpu import emulated_gpu
from modelers import SPECTRA, Covers, Flow, Glint, Lines, Masked, pixels
from pyro.infer.autoguide import AutoNormal
from quick import BRIEF

import pyro_idnet as idn
from pyro_idnet.output import write_results

RNG = np.random.default_rng(0)
WHOLE = pixels(RNG.dirichlet(np.full(3, 0.5), (8, 12)), 0.02, RNG)
GOOD = RNG.random(WHOLE.shape) < 0.8
COORDS = {"line": (("y", "x"), np.indices((8, 12))[0] // 3), "good": (("y", "x", "band"), GOOD)}
CUBE = xr.DataArray(np.where(GOOD, WHOLE, np.float32("nan")), dims=("y", "x", "band"))
SMALL = BRIEF | {"batch_size": 16, "simulated": 32, "nonlinear": False}


def check_saved_and_lazy(net, cube, site, folder, **own):
    """The manual has other classes of the same names, so `load` is given those parts."""
    few, result = cube[:4, :2], net.unmix(cube)
    assert result.abundance.notnull().all()
    assert (
        np.isfinite(net.area(few).area_sd).all() and np.isfinite(net.change(few, few).change).all()
    )
    lazy = net.unmix(few.chunk(y=2), sites=[site])
    write_results(folder, lazy, few, net)
    assert idn.IDNet.load(folder / "model.safetensors", **own).unmix(cube).equals(result)
    return pickle.dumps(lazy), result[["abundance"]].isel(y=slice(4), x=slice(2))


def check_on_a_worker(sent, result, site, folder):
    found = pickle.loads(sent).compute()
    np.testing.assert_allclose(found.abundance, result.abundance, atol=1e-4)
    assert (found[f"{site}_lower"] <= found[f"{site}_upper"]).all()
    with xr.open_dataset(folder / "result.nc") as written:
        assert written[f"{site}_sd"].sizes == found[f"{site}_sd"].sizes


def test_a_smooth_prior_groups_classes_gaps_and_pyros_own_inference(tmp_path):
    cube = CUBE.assign_coords(line=COORDS["line"])
    parts = {"spectra_prior": idn.parts.SmoothSpectraPrior(), "prior": Covers(), "mixing": Lines()}
    own = {"optim": pyro.optim.Adam({"lr": 1e-3}), "loss": pyro.infer.Trace_ELBO()}
    with emulated_gpu():
        net = idn.IDNet(3, **parts, **SMALL).fit(cube, **own)
        sent = check_saved_and_lazy(net, cube, "cover", tmp_path, prior=Covers(), mixing=Lines())
        few, how = cube[:1, :2], {"method": "nuts", "chains": 2, "warmup": 2}
        with pytest.MonkeyPatch.context() as patch:  # two leaps for each draw
            run = idn.inference.no_u_turn.Chain.run
            patch.setattr(idn.inference.no_u_turn.Chain, "run", lambda *x: run(*x[:-1], 1))
            trace = net.posterior(few, 2, sites=["offset", "cover", "spectra"], **how)
        assert trace.sample_stats["energy"].shape == (2, 2)
        guided = net.with_guide(AutoNormal, steps=2)
        assert guided.unmix(few.chunk(x=1)).abundance.notnull().all()
        assert guided.notes[-1] == "The abundances are from the guide AutoNormal."
        assert net.sbc(1, 3, 4)["cover"].max() <= 4
        trace = net.posterior(few, 40, statistic=lambda y: np.nanmean(y, -1))
        for wrong, message in (
            ({"sites": ["offset"]}, "none of a pixel's"),
            ({"sites": ["x"]}, "no site"),
        ):
            with pytest.raises(idn.InputError, match=message):
                net.unmix(few, **wrong)
    check_on_a_worker(*sent, "cover", tmp_path)
    assert az.loo_pit(trace, y="y").shape == (2,)
    assert np.isfinite(az.psens(trace, component="prior")["offset"]).all()


def test_exact_zeros_under_a_masked_noise_with_a_library(tmp_path):
    cube = CUBE.fillna(7).assign_coords(good=COORDS["good"])
    parts = {"prior": idn.parts.PresencePrior(), "noise": Masked(0.02)}
    with emulated_gpu():
        net = idn.IDNet(**parts, **SMALL).fit(cube, library=SPECTRA)
        sent = check_saved_and_lazy(net, cube, "present", tmp_path)
        assert net.unmix(cube[:1, :1], refine=True).p_present.max() <= 1
        assert (net.posterior(cube[:2, :2], 20).posterior["abundance"] == 0).any()
        with pytest.raises(idn.InputError, match="can't make a material vanish"):
            net.posterior(cube, method="nuts")
    check_on_a_worker(*sent, "present", tmp_path)
    with rasterio.open(tmp_path / "p_present.tif") as raster:
        written = raster.read().transpose(1, 2, 0)
    np.testing.assert_allclose(written, pickle.loads(sent[0]).p_present, atol=1e-3)


def test_a_flow_with_a_latent_of_its_own_and_labels_on_pixels_with_gaps(tmp_path, few_label_steps):
    labels = np.full((8, 12, 3), np.nan)
    labels[0] = RNG.dirichlet(np.ones(3), 12)
    with emulated_gpu():
        net = idn.IDNet(encoder=Flow(), mixing=Glint(), label_folds=2, **SMALL)
        net.fit(CUBE, library=SPECTRA, labels=labels)
        sent = check_saved_and_lazy(net, CUBE, "glint", tmp_path, encoder=Flow(), mixing=Glint())
        assert net.validate(CUBE, labels).cross_validated.all()
    check_on_a_worker(*sent, "glint", tmp_path)
