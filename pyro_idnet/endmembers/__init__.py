"""Before the fit: how many materials there are, and which pixels show them."""

from .count import count_endmembers
from .start import Start

__all__ = ["Start", "count_endmembers"]
