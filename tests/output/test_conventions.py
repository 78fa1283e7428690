"""The rules of CF 1.8 that a result could break."""

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from made_up import NORTH_UP, ROTATED, make_cube, make_result

from pyro_idnet.output import write_results


@pytest.mark.parametrize("transform", [None, NORTH_UP, ROTATED])
def test_result_nc_follows_the_conventions(transform, tmp_path):
    cube, spectra = make_cube(transform=transform)
    cube["band"] = np.roll(cube.band.values, 3)  # as where two detectors' bands were sorted
    result = make_result(cube, spectra, ["Gräser", "b", "c"], full=True)
    for name in "abundance", "estimate", "lower", "upper":
        result[f"label_{name}"] = ("label", "endmember"), np.eye(3)[:2]
    for name in "rmse", "bias", "coverage":
        result[f"label_{name}"] = "endmember", np.full(3, 0.1)
    write_results(tmp_path, result, cube)
    with h5netcdf.File(tmp_path / "result.nc") as file:
        assert all(file.attrs[key] for key in ("title", "history", "source"))
        for name, variable in file.variables.items():
            assert variable.dtype in ("S1", "i4", "f4", "f8"), name
            assert "long_name" in variable.attrs, name
            if variable.dimensions == (name,):
                assert "_FillValue" not in variable.attrs, name
                assert len(set(np.sign(np.diff(variable[:])))) == 1, name
            if "grid_mapping" in variable.attrs:
                assert variable.dimensions[-2:] == ("y", "x"), name
    stored = xr.load_dataset(tmp_path / "result.nc")
    assert stored.source_band.values.tolist() == cube.band.values.tolist()
    assert stored.label_estimate.sel(endmember="Gräser").values.tolist() == [1, 0]
    if transform is ROTATED:
        assert (stored.map_x[2, 1], stored.map_y[2, 1]) == (365142, 5809956)
