"""Small files, built to each format's published layout."""

import h5py
import numpy as np
import rasterio
from affine import Affine

NM = np.linspace(400, 2400, 41)
TRANSFORM = Affine(30, 0, 500_000, 0, -30, 4_000_000)
MAP_INFO = "UTM, 1, 1, 500000, 4000000, 30, 30, 33, North, WGS-84, units=Meters"
ENVI_TYPES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15}


def spectra(count=3, nm=NM):
    return np.array([0.35 + 0.25 * np.sin(nm / (150 + 70 * i) + 2 * i) for i in range(count)])


def scene(rows=7, columns=9, nm=NM):
    """Reflectance that is smooth in space, in steps of 1/10000."""
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:rows, :columns]
    weights = np.exp(np.stack([np.sin(y / 3), np.cos(x / 4), np.sin((x + y) / 5)], -1) * 2)
    mixed = weights / weights.sum(-1, keepdims=True) @ spectra(3, nm)
    return (mixed + rng.normal(0, 0.001, mixed.shape)).round(4)


def counts(cube, dtype="i2"):
    return (cube * 10_000).round().astype(dtype)


def envi(path, cube, interleave="bsq", **fields):
    """Write data and header, and return the header. A field of None is left out."""
    order = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave]
    path.write_bytes(bytes(fields.get("header_offset") or 0) + cube.transpose(order).tobytes())
    usual = dict(zip(("lines", "samples", "bands"), cube.shape, strict=True))
    usual |= {"interleave": interleave, "data_type": ENVI_TYPES[cube.dtype.str[1:]]}
    usual |= {"byte_order": int(cube.dtype.str[0] == ">")}
    lines = ["ENVI"]
    for key, value in (usual | fields).items():
        if value is not None:
            text = "{" + ",\n ".join(map(str, value)) + "}" if np.ndim(value) else value
            lines.append(f"{key.replace('_', ' ')} = {text}")
    header = path.with_suffix(".hdr")
    header.write_text("\n".join(lines) + "\n")
    return header


def envi_library(path, values, names, **fields):
    usual = {"file_type": "ENVI Spectral Library", "wavelength": NM, "spectra_names": names}
    envi(path, values[..., None], **usual | fields)
    return path


def geotiff(path, cube, band_tags=(), descriptions=None, **profile):
    rows, columns, bands = cube.shape
    grid = {"crs": "EPSG:32633", "transform": TRANSFORM, "height": rows, "width": columns}
    with rasterio.open(path, "w", "GTiff", count=bands, dtype=cube.dtype, **grid | profile) as file:
        file.write(cube.transpose(2, 0, 1))
        for i, tags in enumerate(band_tags, 1):
            file.update_tags(i, **tags)
        if descriptions:
            file.descriptions = descriptions
    return path


def matlab_73(path, **arrays):
    def write(group, name, value):
        if isinstance(value, str):
            codes = np.array([[ord(letter)] for letter in value], "u2")
            group.create_dataset(name, data=codes).attrs["MATLAB_class"] = np.bytes_("char")
        elif isinstance(value, list):
            held = group.file.require_group("#refs#")
            cells = [[write(held, f"{name}{i}", cell)] for i, cell in enumerate(value)]
            group.create_dataset(name, data=cells, dtype=h5py.ref_dtype)
        else:
            group[name] = np.atleast_2d(value).T
        return group[name].ref

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            write(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def emit(path, cube, good=None):
    """The map is the swath turned by a quarter, inside an empty border."""
    import h5netcdf

    rows, columns, bands = cube.shape
    tables = [np.pad(np.rot90(index + 1), 1) for index in np.mgrid[:rows, :columns]]
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"downtrack": rows, "crosstrack": columns, "bands": bands}
        file.dimensions.update({"ortho_y": columns + 2, "ortho_x": rows + 2})
        file.attrs["geotransform"] = [10.0, 0.001, 0, 50.0, 0, -0.001]
        file.attrs["spatial_ref"] = rasterio.CRS.from_epsg(4326).to_wkt()
        dims = "downtrack", "crosstrack", "bands"
        file.create_variable("reflectance", dims, "f4", data=cube, fillvalue=-9999)
        nm = np.linspace(400, 2400, bands)
        good = np.ones(bands) if good is None else good
        for name, data in {"wavelengths": nm, "fwhm": nm * 0 + 8, "good_wavelengths": good}.items():
            file.create_variable(f"sensor_band_parameters/{name}", ("bands",), data=data)
        for name, table in zip(("glt_y", "glt_x"), tables, strict=True):
            file.create_variable(f"location/{name}", ("ortho_y", "ortho_x"), "i4", data=table)
        file.create_variable("location/elev", dims[:2], data=cube[..., 0])
    return path


def neon(path, cube, nm=NM):
    with h5py.File(path, "w") as file:
        site = file.create_group("ABCD/Reflectance")
        data = site.create_dataset("Reflectance_Data", data=cube, compression="gzip")
        data.attrs.update(Scale_Factor=[10_000.0], Data_Ignore_Value=[-9999.0])
        site["Metadata/Spectral_Data/Wavelength"] = nm
        site["Metadata/Coordinate_System/Map_Info"] = MAP_INFO
        site["Metadata/Coordinate_System/EPSG Code"] = "32633"
        site["Metadata/Ancillary_Imagery/Weather_Quality_Indicator"] = cube[..., :3]
    return path


def prisma(path, cube):
    """Each detector has its bands in descending order, after one that isn't used."""
    with h5py.File(path, "w") as file:
        for part, bands, low, high in ("Vnir", np.s_[:15], 0.01, 0.9), ("Swir", np.s_[15:], 0, 0.8):
            stored = ((cube[..., bands] - low) / (high - low) * 65535).round().clip(0).astype("u2")
            stored = np.pad(stored[..., ::-1], [(0, 0), (0, 0), (1, 0)]).transpose(0, 2, 1)
            file[f"HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/{part.upper()}_Cube"] = stored
            file.attrs[f"List_Cw_{part}"] = [0, *NM[bands][::-1]]
            file.attrs[f"List_Fwhm_{part}"] = [0, *NM[bands] * 0 + 10]
            file.attrs.update({f"L2Scale{part}Min": low, f"L2Scale{part}Max": high})
        file.attrs.update(
            Epsg_Code=32633, Product_ULcorner_easting=500_015, Product_ULcorner_northing=3_999_985
        )
    return path


def enmap(folder, cube):
    bands = "".join(
        f'<bandID number="{i + 1}"><wavelengthCenterOfBand>{nm}</wavelengthCenterOfBand>'
        "<FWHMOfBand>9</FWHMOfBand><GainOfBand>0.0001</GainOfBand>"
        "<OffsetOfBand>0</OffsetOfBand></bandID>"
        for i, nm in enumerate(NM)
    )
    (folder / "ENMAP01-L2A-METADATA.XML").write_text(
        f"<level_X><specific><bandCharacterisation>{bands}</bandCharacterisation></specific></level_X>"
    )
    return geotiff(folder / "ENMAP01-L2A-SPECTRAL_IMAGE.TIF", cube, nodata=-32768)
