"""Small scenes and short fits."""

import numpy as np
import torch

import pyro_idnet as idn

BRIEF = {"warmup_steps": 4, "epochs": 1, "epoch_steps": 4, "final_steps": 4}
SHORT = {"warmup_steps": 40, "epochs": 1, "epoch_steps": 30, "final_steps": 200}


def scene(kind="linear", n_endmembers=3, side=24, bands=30, **options):
    return idn.simulate.scene(
        kind, shape=(side, side), n_endmembers=n_endmembers, bands=bands, **options
    )


def brief_fit(cube, n_endmembers=3, **options):
    return idn.IDNet(n_endmembers, device="cpu", **BRIEF | options).fit(cube)


def pixels_of(cube, size=None):
    return torch.tensor(np.asarray(cube, np.float32)).flatten(0, 1)[:size]


def error(truth, estimate):
    """The abundance NRMSE, with the endmembers in the truth's order."""
    estimate = np.asarray(estimate)
    return idn.metrics.nrmse(np.asarray(truth), estimate[..., idn.metrics.align(truth, estimate)])
