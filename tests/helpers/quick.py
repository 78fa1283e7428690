"""Small scenes and short fits."""

import numpy as np
import torch
import xarray as xr

import pyro_idnet as idn

BRIEF = {"warmup_steps": 4, "epochs": 1, "epoch_steps": 4, "final_steps": 4}
SHORT = {"warmup_steps": 40, "epochs": 1, "epoch_steps": 30, "final_steps": 200}


def scene(kind="linear", n_endmembers=3, side=24, bands=30, **options):
    return idn.simulate.scene(
        kind, shape=(side, side), n_endmembers=n_endmembers, bands=bands, **options
    )


def brief_fit(cube, n_endmembers=3, **options):
    return idn.IDNet(n_endmembers, device="cpu", **BRIEF | options).fit(cube)


def library_of(**classes):
    """From each material's spectrum, or its (members, bands) spectra."""
    groups = {name: np.atleast_2d(spectra) for name, spectra in classes.items()}
    materials = [name for name, group in groups.items() for _ in group]
    coords = {"material": ("spectrum", materials)}
    return xr.DataArray(np.vstack(list(groups.values())), coords, ("spectrum", "band"))


def scores(truth, result):
    """The RMSE and coverage of a result for a list of pixels, in the truth's own order."""
    mean, lower, upper = (
        result[f"abundance{end}"].values[:, 0] for end in ("", "_lower", "_upper")
    )
    return np.sqrt(((truth - mean) ** 2).mean()), idn.metrics.coverage(
        truth, lower, upper, edge=0.005
    )


def pixels_of(cube, size=None):
    return torch.tensor(np.asarray(cube, np.float32)).flatten(0, 1)[:size]


def error(truth, estimate):
    """The abundance NRMSE, with the endmembers in the truth's order."""
    estimate = np.asarray(estimate)
    return idn.metrics.nrmse(np.asarray(truth), estimate[..., idn.metrics.align(truth, estimate)])
