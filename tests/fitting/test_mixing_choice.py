"""The start under a mixing function, the choice of one, and a verdict that catches a wrong one."""

import numpy as np
import pytest
import torch
from quick import BRIEF, SHORT, error, library_of, scene
from torch import nn

import pyro_idnet as idn
from pyro_idnet.endmembers.simplex import likeliest_corners

SPECTRA = scene(bands=30).spectra.values
A = np.random.default_rng(0).dirichlet(np.full(3, 0.7), (24, 24))
NOISE = np.random.default_rng(1).normal(0, 0.003, (24, 24, 30))
CLASSES = library_of(**{name: x + 3 * NOISE[0, :8] for name, x in zip("abc", SPECTRA, strict=True)})


def intimate(a, spectra):
    """Hapke's isotropic reflectance at 30° and 0°, inverted on a grid."""
    albedo, mu = np.linspace(0, 1, 100_001), np.cos(np.radians(30))
    gamma = np.sqrt(1 - albedo)
    reflectance = albedo / ((1 + 2 * mu * gamma) * (1 + 2 * gamma))
    return np.interp(a @ np.interp(spectra, reflectance, albedo), albedo, reflectance)


CUBES = {
    "linear": A @ SPECTRA + NOISE,
    "post-nonlinear": A @ SPECTRA + (A @ SPECTRA) ** 2 + NOISE,
    "Hapke": intimate(A, SPECTRA) + NOISE,
}


def cautions(result):
    return " ".join(line for line in idn.verdict(result) if line.startswith("CAUTION"))


@pytest.mark.parametrize("kind", CUBES)
@pytest.mark.statistical
def test_the_default_chooses_the_mixing_that_made_the_pixels(kind):
    pure = SPECTRA + (kind == "post-nonlinear") * SPECTRA**2
    net = idn.IDNet(**SHORT).fit(CUBES[kind], library=pure)
    assert any(note.startswith(f"Chose {kind} mixing") for note in net.notes)
    result = net.unmix(CUBES[kind])
    assert error(A, result.abundance) < 0.05
    assert "mixing better" not in cautions(result)
    assert (result.nonlinearity.mean() > 0.01) == (kind != "linear")


def test_a_users_wrong_mixing_stands_and_the_verdict_names_the_better_one():
    net = idn.IDNet(mixing=idn.parts.LinearMixing(), **BRIEF).fit(CUBES["Hapke"], library=SPECTRA)
    assert type(net.parts.mixing) is idn.parts.LinearMixing
    assert "The pixels fit Hapke mixing better" in cautions(net.unmix(CUBES["Hapke"]))


class Quadratic(idn.parts.Mixing):
    def __init__(self, b):
        super().__init__()
        self.b = nn.Parameter(torch.tensor(b))

    def forward(self, a, M):
        return a @ M + self.b * (a @ M) ** 2


def test_the_start_fits_the_parameters_of_a_users_mixing():
    net = idn.IDNet(mixing=Quadratic(0.0), **BRIEF).fit(CUBES["post-nonlinear"], library=SPECTRA)
    assert net.parts.mixing.b.item() == pytest.approx(1, abs=0.1)


def test_the_start_finds_the_spectra_under_a_users_mixing():
    cube = CUBES["post-nonlinear"]
    result = (
        idn.IDNet(3, mixing=Quadratic(1.0).requires_grad_(False), **BRIEF).fit(cube).unmix(cube)
    )
    order = idn.metrics.align(A, result.abundance)
    assert idn.metrics.nrmse(SPECTRA, result.spectra.values[order]) < 0.03


def test_the_corners_are_found_where_each_pixel_has_its_own_noise():
    rng = np.random.default_rng(0)
    a = rng.dirichlet(np.full(3, 0.6), 3000)
    sd = 0.002 + 0.05 * a[:, :1, None] ** 2
    corners = np.eye(3) + 0.04 * np.array([[1, -1, 0], [-1, 2, -1], [0, 1, -1]])
    weights = a @ corners + sd[:, 0] * rng.normal(size=a.shape)
    given = (torch.tensor(x).float() for x in (weights, sd**2 * np.eye(3), np.ones((3, 1))))
    assert np.abs(likeliest_corners(*given).numpy() - corners).max() < 0.012


def test_nonlinearity_is_the_share_that_the_mixing_adds():
    cube = CUBES["post-nonlinear"]
    net = idn.IDNet(mixing=Quadratic(1.0).requires_grad_(False), **BRIEF).fit(cube, library=SPECTRA)
    result = net.unmix(cube)
    linear = result.abundance.values @ result.spectra.values
    added, plain = np.linalg.norm(linear**2, axis=-1), np.linalg.norm(linear, axis=-1)
    assert np.allclose(result.nonlinearity, added / (added + plain), atol=1e-4)


@pytest.mark.parametrize("smooth", [True, False])
def test_residuals_show_what_neighbours_and_bands_share(smooth):
    strength = np.sin(np.indices((24, 24)).sum(0) / 5)
    if not smooth:
        strength = np.random.default_rng(2).permutation(strength.ravel()).reshape(24, 24)
    cube = CUBES["linear"] + 0.01 * strength[..., None] * (-1) ** np.arange(30)
    net = idn.IDNet(nonlinear=False, library_gap=False, **BRIEF).fit(cube, library=SPECTRA)
    result = net.unmix(cube)
    assert (result.neighbour_share > 0.3) == smooth
    assert "pattern across bands" in cautions(result)


def test_a_right_model_has_no_structure_in_its_residuals():
    result = idn.IDNet(3, **SHORT).fit(CUBES["linear"]).unmix(CUBES["linear"])
    assert abs(result.neighbour_share) < 0.1
    assert 0.6 < result.band_pattern < 1.5


@pytest.mark.parametrize("library", [None, CLASSES], ids=["image", "library"])
def test_each_setting_of_the_tuples_changes_the_objective(library):
    cube, options = CUBES["linear"][:4], BRIEF | {"nonlinear": False, "tuple_draws": 2}
    changes = {}, {"lam": 3.0}, {"beta": 2.0}, {"tuple_snr": 10.0}, {"bundle_size": 5}
    nets = (idn.IDNet(3, **options | change).fit(cube, library=library) for change in changes)
    usual, *changed = (
        float(net.unmix(cube[:1]).history.sel(term="posterior").sum()) for net in nets
    )
    assert np.isfinite(changed).all() and usual not in changed


def test_a_setting_that_had_no_effect_is_noted():
    net = idn.IDNet(label_sd=0.1, starts=3, **BRIEF).fit(CUBES["linear"], library=SPECTRA)
    assert "The setting label_sd had no effect, since there are no labels." in net.notes
    assert "The setting starts had no effect, since the spectra were given." in net.notes
