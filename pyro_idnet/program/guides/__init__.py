"""The variational posterior q(a, M, Z | y), in either of two orders of the chain rule."""

from ...parts import Parts
from .base import Guide
from .default import DefaultGuide
from .paper import PaperGuide

__all__ = ["DefaultGuide", "Guide", "PaperGuide", "guide_for"]


def guide_for(parts: Parts, final: bool = False) -> Guide:
    """The guide that the encoder is made for. Nothing else asks which one that is.

    The `final` one has the very moments that the maps show. Training and proposals needn't.
    """
    return (PaperGuide if parts.encoder.codes_first else DefaultGuide)(parts, final)
