"""Hyperspectral unmixing with calibrated error bars: ID-Net as a Pyro program.

A cube is an image with a spectrum in each pixel. Unmixing finds its materials, or endmembers, and
each pixel's fractions of them, or abundances. Shapes are written with N for the number of pixels, L
for the bands, P for the materials, and H for the numbers in a code, which says how a material's
spectrum varies in one pixel.

Example:
    The examples of the other docstrings go on from this one.

    >>> import pyro_idnet as idn
    >>> scene = idn.simulate.scene(shape=(24, 24), n_endmembers=3, bands=40)
    >>> cube = scene.cube
    >>> net = idn.IDNet(3).fit(cube)
    >>> result = net.unmix(cube)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, TrainingError

if TYPE_CHECKING:
    from . import endmembers, io, metrics, output, parts, plots, simulate
    from .comparison import compare
    from .data.stacks import read_stack
    from .idnet import IDNet
    from .io import read_cube, read_library
    from .io.labels import read_labels
    from .io.zones import read_regions
    from .parts.grouping import group_wide
    from .parts.sites import scene_wide
    from .results.chances import probabilities
    from .settings import Settings
    from .trust import verdict

__version__ = "0.1.0"
__all__ = [
    "IDNet",
    "InputError",
    "Settings",
    "TrainingError",
    "compare",
    "endmembers",
    "group_wide",
    "io",
    "metrics",
    "output",
    "parts",
    "plots",
    "probabilities",
    "read_cube",
    "read_labels",
    "read_library",
    "read_regions",
    "read_stack",
    "scene_wide",
    "simulate",
    "verdict",
]
_HOMES = {
    "IDNet": "idnet",
    "Settings": "settings",
    "compare": "comparison",
    "group_wide": "parts.grouping",
    "probabilities": "results.chances",
    "read_cube": "io",
    "read_labels": "io.labels",
    "read_library": "io",
    "read_regions": "io.zones",
    "read_stack": "data.stacks",
    "scene_wide": "parts.sites",
    "verdict": "trust",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `idnet info` doesn't wait for torch."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f".{_HOMES.get(name, name)}", __name__)
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
