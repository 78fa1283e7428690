"""Time `idnet unmix` on a simulated ENVI file of EMIT's size, and write the table in the docs.

Needs Linux or macOS, and 20 GB of disk for a few minutes. Run it on an idle machine.
"""

import argparse
import os
import platform
import re
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import rasterio.shutil

from costs import Cost, nnls_seconds, unmix
from pyro_idnet import IDNet, read_cube, simulate

ROWS, COLUMNS, BANDS, MATERIALS = 1280, 1242, 285, 6
NNLS_PIXELS, UNMIX_PIXELS, TILE = 100_000, 400_000, 512
IN_MEMORY, NNLS = "`net.unmix` alone", "loop over `nnls`"
TILED, TILED_READ = "fit and unmix a tiled, deflated GeoTIFF", "only read that GeoTIFF"
PAGE = Path(__file__).resolve().parents[1] / "docs" / "large-scenes.md"
PLACE = re.compile(r"(?<=<!-- large scene -->\n).*?(?=<!-- /large scene -->)", re.DOTALL)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=ROWS, help="other sizes leave the docs alone")
    parser.add_argument("--folder", type=Path, help="where the scratch files go")
    parser.add_argument("--set", default=[], action="append", help="passed on to the fit")
    options = parser.parse_args(argv)
    load = os.getloadavg()[0]
    sizes = options.rows // 10, options.rows
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        costs = [measure(Path(folder), rows, options.set) for rows in sizes]
    text = table(sizes, costs, load)
    print(text)
    if options.rows == ROWS and not options.set:
        PAGE.write_text(PLACE.sub(lambda _: text, PAGE.read_text("utf-8")), "utf-8")


def measure(folder: Path, rows: int, settings: list[str]) -> dict[str, Cost]:
    header, spectra = write_scene(folder, rows)
    saved = ["--model", str(folder / "fit" / "model.safetensors")]
    fit = ["-p", str(MATERIALS), *(f"--set={setting}" for setting in settings)]
    costs = {
        "fit and unmix": unmix(header, folder / "fit", fit),
        "apply a saved model": unmix(header, folder / "applied", saved),
        IN_MEMORY: unmix_in_memory(header, Path(saved[1]), rows),
        NNLS: nnls_loop(header.with_suffix(".img"), spectra, rows),
        "only read the file": read_only(header.with_suffix(".img")),
        "apply with `--full`": unmix(header, folder / "full", [*saved, "--full"]),
    }
    tiled = write_tiled(header.with_suffix(".img"))
    costs[TILED] = unmix(tiled, folder / "tiled", fit)
    costs[TILED_READ] = read_tiles(tiled)
    for name in ("fit", "applied", "full", "tiled"):
        shutil.rmtree(folder / name)
    return costs


def write_scene(folder: Path, rows: int) -> tuple[Path, np.ndarray]:
    """Linear mixtures with 30 dB of noise, as float32 in BIL order like EMIT's ENVI files."""
    spectra = simulate.scene(n_endmembers=MATERIALS, bands=BANDS).spectra
    rng, endmembers = np.random.default_rng(0), spectra.values.astype("f4")
    with open(folder / "scene.img", "wb") as file:
        for _ in range(rows):
            line = endmembers.T @ rng.dirichlet([0.4] * MATERIALS, COLUMNS).T.astype("f4")
            line += np.sqrt((line**2).mean() / 1000) * rng.standard_normal(line.shape, "f4")
            line.tofile(file)
        os.fsync(file.fileno())  # or its writing would slow the first run
    wavelengths = ",\n".join(f"{nm:.2f}" for nm in spectra.wavelength.values)
    header = folder / "scene.hdr"
    header.write_text(
        f"ENVI\nsamples = {COLUMNS}\nlines = {rows}\nbands = {BANDS}\ndata type = 4\n"
        "interleave = bil\nbyte order = 0\n"
        "map info = {UTM, 1, 1, 500000, 4000000, 60, 60, 11, North, WGS-84}\n"
        f"wavelength units = nm\nwavelength = {{{wavelengths}}}\n"
    )
    return header, endmembers


def write_tiled(data: Path) -> Path:
    """As most imagery is delivered."""
    path = data.with_name("tiled.tif")
    layout = {"tiled": True, "blockxsize": TILE, "blockysize": TILE, "interleave": "pixel"}
    rasterio.shutil.copy(data, path, driver="GTiff", compress="deflate", zlevel=1, **layout)
    return path


def read_tiles(path: Path) -> Cost:
    start = time.perf_counter()
    with rasterio.open(path) as raster:
        for _, window in raster.block_windows():
            raster.read(window=window)
    return Cost(time.perf_counter() - start)


def unmix_in_memory(header: Path, model: Path, rows: int) -> Cost:
    """Timed as `nnls_loop` is."""
    lines = min(rows, UNMIX_PIXELS // COLUMNS)
    net, cube = IDNet.load(model, "cpu"), read_cube(header, window=((0, lines), (0, COLUMNS)))
    start = time.perf_counter()
    net.unmix(cube)
    return Cost((time.perf_counter() - start) * rows / lines)


def nnls_loop(data: Path, spectra: np.ndarray, rows: int) -> Cost:
    """Timed on pixels that are already in memory, with nothing written, and scaled to the scene."""
    lines = min(rows, NNLS_PIXELS // COLUMNS)
    stored = np.fromfile(data, "f4", lines * BANDS * COLUMNS).reshape(lines, BANDS, COLUMNS)
    pixels = stored.transpose(0, 2, 1).reshape(-1, BANDS)
    return Cost(nnls_seconds(pixels, spectra) * rows / lines)


def read_only(data: Path) -> Cost:
    buffer, start = bytearray(2**25), time.perf_counter()
    with open(data, "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    return Cost(time.perf_counter() - start)


def table(sizes: tuple[int, int], costs: list[dict[str, Cost]], load: float) -> str:
    small, large = costs
    lines = [
        f"| | seconds, {sizes[0]:,} rows | seconds, {sizes[1]:,} rows | pixels a second "
        f"| peak MB, {sizes[0]:,} rows | peak MB, {sizes[1]:,} rows |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    for name, cost in large.items():
        speed = f"{round(sizes[1] * COLUMNS / cost.seconds, -3):,.0f}"
        seconds = (f"{each.seconds:.2f}" for each in (small[name], cost))
        peaks = (f"{each.megabytes:,.0f}" if each.megabytes else "" for each in (small[name], cost))
        lines.append("| " + " | ".join([name, *seconds, speed, *peaks]) + " |")
    applied = large["apply a saved model"].seconds
    # The difference of the two sizes leaves out the start-up, which a campaign pays once.
    each_scene = (applied - small["apply a saved model"].seconds) / (1 - sizes[0] / sizes[1])
    reads = (large[TILED].seconds - large["fit and unmix"].seconds) / large[TILED_READ].seconds
    return "\n".join(lines) + (
        f"\n\n`net.unmix` is {large[NNLS].seconds / large[IN_MEMORY].seconds:.1f} times as fast as "
        "the `nnls` loop. The whole command that applies a saved model is "
        f"{large[NNLS].seconds / applied:.1f} times as fast as that loop, "
        f"and takes {applied / large['only read the file'].seconds:.0f}"
        " times as long as only reading the file from the system's cache. Without the start-up, "
        f"a scene takes {each_scene:.1f} s, so 1,000 would take {each_scene / 3.6:.1f} hours. "
        f"The GeoTIFF, in tiles of {TILE}, costs as much more as {reads:.1f} reads of it.\n\n"
        f"Measured on {os.cpu_count()} cores ({platform.system()}, {platform.machine()}), "
        f"with a load average of {load:.1f} from other work at the start.\n"
    )


if __name__ == "__main__":
    main()
