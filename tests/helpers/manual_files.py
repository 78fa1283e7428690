"""Small made-up inputs, under the names that the manual's examples give them."""

import files
import numpy as np
import products
import shapely
import vectors
import xarray as xr

from pyro_idnet import read_cube, simulate

SIDE, BANDS = 16, 24
SCENES = "scene", "other", "new", "may", "july", "flight/line1", "flight/line2"


def write(folder):
    (folder / "flight").mkdir()
    truths = [
        simulate.scene(shape=(SIDE, SIDE), n_endmembers=3, bands=BANDS, seed=seed)
        for seed in range(len(SCENES))
    ]
    nm, spectra = truths[0].wavelength.values, truths[0].spectra.values
    names = truths[0].endmember.values.tolist()
    for name, truth in zip(SCENES, truths, strict=True):
        header = {"wavelength": nm, "wavelength_units": "nm", "map_info": [files.MAP_INFO]}
        files.envi(folder / f"{name}.img", truth.cube.values, **header)

    dates = [read_cube(folder / f"{name}.hdr") for name in ("may", "may", "july")]
    times = np.array(["2021-05-09", "2021-06-18", "2021-07-23"], "M8[ns]")
    stack = xr.concat(dates, "time").assign_coords(time=times).rename("reflectance")
    stack.to_netcdf(folder / "stack.nc", engine="h5netcdf")

    files.envi_library(folder / "field.sli", spectra, names, wavelength=nm)
    for name in "endmembers.csv", "crops.csv":
        products.table(folder / name, [["wavelength", *names], *np.c_[nm, spectra.T]])
    products.usgs(folder / "usgs/splib07a_Wavelengths_ASD.txt", "Wavelengths", nm / 1000)
    for name, spectrum in zip(names, spectra, strict=True):
        products.usgs(folder / f"usgs/ChapterM/splib07a_{name}_ASDFRa_AREF.txt", name, spectrum)

    _write_plots(folder, truths[0].abundance.values, names)
    halves = shapely.box([0, SIDE / 2], 0, [SIDE / 2, SIDE], SIDE)
    vectors.layer(folder / "fields.gpkg", halves, {"name": ["west", "east"]})

    seen = np.stack([np.interp(products.OLI_NM, nm, spectrum) for spectrum in spectra])
    noise = np.random.default_rng(0).normal(0, 0.003, (SIDE, SIDE, len(products.OLI_NM)))
    counts = products.landsat_counts(truths[0].abundance.values @ seen + noise)
    for name in products.LANDSAT, "LANDSAT_FOLDER":
        products.landsat(folder / name, counts)


def _write_plots(folder, abundance, names):
    rows, columns = np.divmod(np.random.default_rng(0).permutation(SIDE**2)[:24], SIDE)
    fractions = abundance[rows, columns]
    table = [[row, column, *a] for row, column, a in zip(rows, columns, fractions, strict=True)]
    products.table(folder / "plots.csv", [["row", "col", *names], *table[:12]])
    products.table(folder / "more.csv", [["row", "col", *names], *table[12:]])
    points = shapely.points(columns[:12] + 0.5, rows[:12] + 0.5)
    vectors.layer(folder / "plots.gpkg", points, dict(zip(names, fractions[:12].T, strict=True)))
