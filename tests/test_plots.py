import io

import matplotlib
import numpy as np
import pytest
import xarray as xr
from made_up import make_cube, make_result

from pyro_idnet import plots
from pyro_idnet.errors import InputError
from pyro_idnet.output.drawing import spectral_curves


def draws_of(materials, pixels=1):
    values = np.random.default_rng(0).dirichlet(np.arange(materials) + 1, (50, pixels))
    names = [f"m{number}" for number in range(materials)]
    return xr.DataArray(values, {"endmember": names}, ("draw", "pixel", "endmember"))


def images(figure):
    return [image.get_array().filled(np.nan) for axes in figure.axes for image in axes.images]


@pytest.mark.parametrize(
    "plot",
    [plots.abundance_maps, plots.interval_maps, plots.spectra, plots.calibration, plots.training],
)
def test_figures_draw_with_any_name_and_leave_matplotlib_alone(plot):
    before = dict.copy(matplotlib.rcParams)
    figure = plot(make_result(*make_cube(materials=2), names=[r"$\oops$", "_hidden"]))
    figure.savefig(png := io.BytesIO(), dpi=30)
    assert png.getvalue().startswith(b"\x89PNG")
    assert dict.copy(matplotlib.rcParams) == before


@pytest.mark.parametrize("materials", [3, 9])
def test_every_material_has_its_maps(materials):
    result = make_result(*make_cube(materials=materials))
    assert len(images(plots.abundance_maps(result, result.abundance))) == 3 * materials
    shown = images(plots.interval_maps(result.transpose("endmember", ...)))
    np.testing.assert_array_equal(shown[0], result.abundance_lower[..., 0])
    np.testing.assert_array_equal(
        shown[-1], (result.abundance_upper - result.abundance_lower)[..., -1]
    )


def test_spectra_break_at_dropped_bands_overlaps_and_jumps():
    result = make_result(*make_cube())
    assert np.flatnonzero(np.isnan(spectral_curves(result)[2][0])).tolist() == [8]
    wavelength = np.r_[400:450:10, 435:485:10, 900:1000:10]
    result = result.assign_coords(band=range(20), wavelength=("band", wavelength))
    assert np.flatnonzero(np.isnan(spectral_curves(result)[2][0])).tolist() == [5, 11]


@pytest.mark.parametrize(("materials", "panels"), [(1, 1), (2, 1), (3, 1), (4, 6), (14, 6)])
def test_the_simplex_takes_any_number_of_materials(materials, panels):
    draws = draws_of(materials)
    assert len(plots.simplex(draws, truth=draws[0, 0]).axes) == panels


def test_a_draws_height_on_the_simplex_is_the_share_of_the_top_corner():
    draws = draws_of(5)
    points = plots.simplex(draws).axes[-1].collections[0].get_offsets()
    np.testing.assert_allclose(points[:, 1] / np.sin(np.pi / 3), draws[:, 0, :3].sum("endmember"))


def test_the_simplex_refuses_several_pixels():
    with pytest.raises(InputError, match="one pixel"):
        plots.simplex(draws_of(3, pixels=2))


def test_the_guide_is_plotted_against_nuts():
    nuts = draws_of(3, pixels=4)
    figure = plots.guide_against_nuts(xr.Dataset({"nuts": nuts, "guide": nuts / 2}))
    sds = figure.axes[1].collections[0].get_offsets()
    np.testing.assert_allclose(sds, nuts[..., 0].std("draw").values[:, None] * [1, 0.5])
