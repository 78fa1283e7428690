"""Write a result as files that open in QGIS, ENVI, MATLAB, a spreadsheet or a browser."""

from .plan import write_plan
from .results import write_results

__all__ = ["write_plan", "write_results"]
