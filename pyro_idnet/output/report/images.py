"""Maps as PNG data URLs. Pillow makes them far faster than a Matplotlib figure would."""

import base64
import io
from typing import Any

import numpy as np
from PIL import Image, ImageColor

# Stops along viridis and magma (both CC0). Lightness rises steadily in each, so they read the
# same with any colour vision.
VIRIDIS = "#440154,#472d7b,#3b528b,#2c728e,#21918c,#28ae80,#5ec962,#addc30,#fde725"
MAGMA = "#000004,#1d1147,#51127c,#832681,#b73779,#e75263,#fc8961,#fec488,#fcfdbf"
SHADES = 128  # the next index of the palette is transparent, for no data


def scalar_image(values: np.ndarray, top: float, stops: str) -> str:
    """Values from 0 to `top`, on a colour scale."""
    shades = np.rint((values / top).clip(0, 1) * (SHADES - 1))
    image = Image.fromarray(np.nan_to_num(shades, nan=SHADES).astype(np.uint8))
    colours = np.array([ImageColor.getrgb(stop) for stop in stops.split(",")])
    along = np.linspace(0, len(colours) - 1, SHADES)
    palette = [np.interp(along, range(len(colours)), channel) for channel in colours.T]
    image.putpalette(np.transpose(palette).round().astype(np.uint8).tobytes() + bytes(3))
    return _data_url(image, transparency=SHADES)


def colour_image(values: np.ndarray) -> str:
    """Three bands (y, x, 3), each stretched between its 1st and 99th percentiles."""
    known = np.isfinite(values).all(-1)
    low, high = np.percentile(values[known], [1, 99], axis=0) if known.any() else (0, 1)
    stretched = np.nan_to_num((values - low) / np.where(high > low, high - low, 1)).clip(0, 1)
    return _data_url(Image.fromarray((255 * np.dstack([stretched**0.8, known])).astype(np.uint8)))


def scale_top(values: np.ndarray, least: float = 1e-6) -> float:
    """A round top for a colour scale, which a few wild pixels can't stretch."""
    known = values[np.isfinite(values)]
    return float(f"{max(np.percentile(known, 99.5) if known.size else 0, least):.2g}")


def _data_url(image: Image.Image, **options: Any) -> str:
    png = io.BytesIO()
    image.save(png, "PNG", compress_level=1, **options)
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
