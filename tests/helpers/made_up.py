"""Results to write and draw, made by least squares so that no test has to wait for a fit."""

import json

import h5netcdf
import numpy as np
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine

from pyro_idnet import read_cube

NORTH_UP = Affine(30, 0, 365055, 0, -30, 5809965)
ROTATED = Affine(18, 24, 365055, 24, -18, 5809965)


def make_cube(shape=(12, 9), materials=3, bands=20, transform=None, crs=32633):
    """A cube with one empty pixel and two dropped bands, and the spectra that it mixes."""
    rng = np.random.default_rng(0)
    spectra = rng.uniform(0.05, 0.8, (materials, bands)).astype("f4")
    values = rng.dirichlet(np.ones(materials), shape).astype("f4") @ spectra
    values[0, -1] = np.nan
    band = np.delete(np.arange(bands + 2), [8, 9])
    coords = {"band": band, "wavelength": ("band", 400.0 + 20 * band)}
    cube = xr.DataArray(values, coords, ("y", "x", "band"), attrs={"source": "/data/scene.hdr"})
    if transform is None:
        return cube, spectra
    if transform.is_rectilinear:
        cube["y"] = transform.f + transform.e * (np.arange(shape[0]) + 0.5)
        cube["x"] = transform.c + transform.a * (np.arange(shape[1]) + 0.5)
    cube = cube.rio.write_transform(transform)
    return (cube.rio.write_crs(crs) if crs else cube), spectra


def make_swath(path):
    """An EMIT swath, its spectra, and the 1-based row and column that each map pixel shows."""
    swath, spectra = make_cube((12, 9))
    table = np.random.default_rng(0).integers(1, [13, 10], (15, 14, 2))
    table[:2] = 0
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"downtrack": 12, "crosstrack": 9, "bands": 20, "v": 15, "u": 14}
        file.attrs["geotransform"] = NORTH_UP.to_gdal()
        file.attrs["spatial_ref"] = rasterio.CRS.from_epsg(32633).to_wkt()
        file.create_variable("reflectance", ("downtrack", "crosstrack", "bands"), data=swath.values)
        file.create_variable("location/glt_y", ("v", "u"), data=table[..., 0])
        file.create_variable("location/glt_x", ("v", "u"), data=table[..., 1])
    return read_cube(path), spectra, table


def make_result(cube, spectra, names=None, full=False):
    """Shaped like `net.unmix(cube)`, and lazy if the cube is."""
    names = names or [f"material {number}" for number in range(1, len(spectra) + 1)]
    coords = {"endmember": names, "level": [0.5, 0.8, 0.9, 0.95], "term": ["elbo", "sparsity"]}
    maps = ("y", "x", "endmember")
    abundance = (cube.data @ np.linalg.pinv(spectra)).clip(0, 1)
    sd = 0.01 + 0.08 * abundance * (1 - abundance)
    variables = {
        "abundance": (maps, abundance),
        "abundance_sd": (maps, sd),
        "abundance_lower": (maps, (abundance - 1.64 * sd).clip(0, 1)),
        "abundance_upper": (maps, (abundance + 1.64 * sd).clip(0, 1)),
        "spectra": (("endmember", "band"), spectra),
        "spectra_sd": (("endmember", "band"), spectra / 20),
        "rmse": (maps[:2], ((cube.data - abundance @ spectra) ** 2).mean(-1) ** 0.5),
        "nonlinearity": (maps[:2], abundance[..., 0] * abundance[..., -1]),
        "unexplained": (maps[:2], 0 * sd[..., 0]),
        "pareto_k": ("checked_pixel", np.linspace(0, 0.75, 40)),
        "calibration": ("level", [0.52, 0.79, 0.91, 0.95]),
        "history": (("epoch", "term"), [[9.0, 0], [4, 0], [3, 0], [2.8, 0]]),
    }
    if full:
        variables["pixel_spectra"] = ((*maps, "band"), (1 + sd[..., None]) * spectra)
        variables["reconstruction"] = (cube.dims, abundance @ spectra)
    attrs = {"format_version": 1, "preset": "default", "seed": 7, **cube.attrs}
    attrs["settings"] = json.dumps({"epochs": 4})
    return xr.Dataset(variables, {**cube.coords, **coords}, attrs)


def faulty_map(size=400):
    """Peaks on a baseline, 1.5 bands off their library, with a spike in the first 20 pixels.

    Gives the abundances, the pixels and the library.
    """
    rng, places = np.random.default_rng(0), np.arange(48.0)

    def peaks(shift):
        centres = np.array([[7, 27], [14, 34], [20, 41]])[..., None] + shift
        return 0.01 + 0.3 * np.exp(-(((places - centres) / 1.5) ** 2) / 2).sum(1)

    a = rng.dirichlet(np.ones(3), size)
    y = a @ peaks(1.5) + rng.lognormal(-2, 0.5, (size, 1)) * np.exp(-places / 40)
    y[range(20), rng.integers(48, size=20)] += 2
    return a, (y + rng.normal(0, 0.002, y.shape)).astype("f4"), peaks(0)
