"""A compressed file's tiles are decompressed once, and give the values that the file holds."""

import gc
import io
import pickle
from collections import Counter

import h5py
import numpy as np
import pytest
import rasterio
from rasterio.env import get_gdal_config

import pyro_idnet as idn
from pyro_idnet.io import scratch
from pyro_idnet.io.formats.raster import SMALL_CACHE_BYTES
from pyro_idnet.io.scratch import Scratch, Tiled, take_unpacked, using

VALUES = np.random.default_rng(0).uniform(0.1, 0.9, (6, 80, 40)).astype("f4")  # band, y, x


def counted(values, tile, pieces=1):
    reads = np.zeros(values.shape, int)

    def read(box):
        assert all(span.start % side == 0 for span, side in zip(box, tile, strict=True))
        reads[box] += 1
        return np.array_split(values[box], min(pieces, len(values[box])))

    return Tiled("array", values.shape, values.dtype, tile, read), reads


@pytest.mark.parametrize("seed", range(30))
def test_any_span_of_any_tiling_is_right_and_no_value_is_read_twice(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(scratch, "BOX_BYTES", int(2 ** rng.uniform(1, 12)))
    shape = rng.integers(3, 14, rng.integers(2, 5))
    values = rng.integers(0, 200, shape).astype(rng.choice(["u1", ">i2", "f4", ">f8"]))
    axis = int(rng.integers(len(shape)))
    array, reads = counted(values, rng.integers(1, 16, len(shape)), 3 if axis else 1)
    with using():
        for _ in range(8):
            first, last = sorted(rng.choice(shape[axis], 2, replace=False) + rng.integers(2))
            found = take_unpacked(array, axis, slice(first, last))
            assert np.array_equal(found, values.take(range(first, last), axis))
    assert reads.max() == 1


def test_a_full_scratch_file_starts_again_and_stays_within_its_limit(monkeypatch):
    monkeypatch.setattr(scratch, "BOX_BYTES", 1)
    array, reads = counted(VALUES, (6, 16, 16))
    with using(Scratch(VALUES.nbytes // 2)) as kept:
        for top in [*range(0, 80, 5)] * 2:
            rows = slice(top, top + 5)
            assert np.array_equal(take_unpacked(array, 1, rows), VALUES[:, rows])
        assert take_unpacked(array, 1, slice(0, 79)) is None
    assert 2 <= reads.max() <= 4 and kept.file.seek(0, 2) <= VALUES.nbytes // 2


@pytest.fixture(params=["pixel", "band", "hdf5", "large tiles"])
def packed(request, tmp_path, monkeypatch):
    """A compressed file, and a count of the values that are asked of its library."""
    monkeypatch.setattr("pyro_idnet.io.cube.CHUNK_BYTES", 2000)
    monkeypatch.setattr("pyro_idnet.io.probe.WHOLE_VALUES", 2000)
    monkeypatch.setattr(scratch, "BOX_BYTES", 1)
    path, asked = tmp_path / "cube.tif", Counter()
    if request.param == "hdf5":
        path, owner, name = path.with_suffix(".h5"), h5py.Dataset, "__getitem__"
        with h5py.File(path, "w") as file:
            cube = VALUES.transpose(1, 2, 0)
            file.create_dataset("reflectance", data=cube, chunks=(80, 40, 1), compression="gzip")
    else:
        owner, name = rasterio.io.DatasetReader, "read"
        if request.param == "large tiles":
            monkeypatch.setattr("pyro_idnet.io.formats.gdal.LARGE_TILE", 1000)
        interleave = "band" if request.param == "band" else "pixel"
        layout = {"tiled": True, "blockxsize": 32, "blockysize": 32, "interleave": interleave}
        grid = {"dtype": "float32", "transform": rasterio.Affine.scale(30, -30)}
        with rasterio.open(path, "w", "GTiff", 40, 80, 6, compress="deflate", **layout | grid) as f:
            f.write(VALUES)
    read = getattr(owner, name)

    def counting(*args, **kwargs):
        values = read(*args, **kwargs)
        asked["values"] += values.size
        asked["most"] = max(asked["most"], values.size)
        return values

    monkeypatch.setattr(owner, name, counting)
    return path, asked


def test_several_passes_over_a_file_read_it_once(packed):
    path, asked = packed
    cube = idn.read_cube(path, lazy=True)
    assert len(cube.chunks[0]) > 10
    for _ in range(3):
        assert np.array_equal(cube.values, VALUES.transpose(1, 2, 0))
    assert asked["values"] == VALUES.size


@pytest.mark.parametrize("packed", ["large tiles"], indirect=True)
def test_a_large_tile_comes_in_pieces_and_gdals_cache_is_left_as_it_was(packed):
    (path, asked), size = packed, get_gdal_config("GDAL_CACHEMAX")
    assert np.array_equal(idn.read_cube(path), VALUES.transpose(1, 2, 0))
    assert asked["most"] == 32 * 32
    assert get_gdal_config("GDAL_CACHEMAX") == size > SMALL_CACHE_BYTES


def test_a_copy_for_a_worker_reads_the_file_itself(packed):
    cube = pickle.loads(pickle.dumps(idn.read_cube(packed[0], lazy=True)))
    assert np.array_equal(cube.values, VALUES.transpose(1, 2, 0))


@pytest.mark.parametrize("fault", ["no folder", "full disk"])
def test_without_room_the_file_is_still_read(packed, monkeypatch, tmp_path, fault):
    if fault == "no folder":
        monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    else:

        class Full(io.FileIO):
            def write(self, data):
                raise OSError(28, "No space left on device")

        monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: Full(tmp_path / "full", "w+"))
    assert np.array_equal(idn.read_cube(packed[0]), VALUES.transpose(1, 2, 0))


def test_the_scratch_file_goes_with_the_cube(packed):
    with using() as kept:
        cube = idn.read_cube(packed[0], lazy=True)
    file = kept.file
    del kept
    gc.collect()
    assert not file.closed
    del cube
    gc.collect()
    assert file.closed
