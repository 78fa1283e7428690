"""report.html: one page to explore a result in, with nothing to fetch."""

from .page import write_report
from .pixel_spectra import PixelSpectra

__all__ = ["PixelSpectra", "write_report"]
