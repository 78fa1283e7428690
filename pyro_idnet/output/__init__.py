"""Write a result as files that open in QGIS, ENVI, MATLAB, a spreadsheet or a browser."""

from .results import write_results

__all__ = ["write_results"]
