"""The assumptions that a modeler can swap. Pass one to `IDNet` under the name of its role.

Every tensor has the axes (..., pixel, endmember, event), with 1 along an axis that it doesn't vary
over. The leading axes hold draws, and there may be none, so count axes from the right.

A part of the model may name further arguments in its `forward`. It then gets those covariates by
keyword, each as (..., N, 1, 1) or (..., N, 1, L). It may also call `pyro.sample`, which adds a
latent for each pixel, within `scene_wide` one for the scene, and within `group_wide` one for each
group of pixels. An `Unknown` is a scene-wide latent that the part can also read outside the model,
as the shipped parts do.
"""

from .assembly import Parts
from .base import Encoder, Endmembers, Mixing, Noise, Prior, SpectraPrior
from .calibration import Calibration
from .discrepancy import Discrepancy
from .dynamics import Dynamics, Motion
from .encoders.lista import ListaEncoder
from .encoders.residual import ResidualEncoder
from .endmembers import BlendedEndmembers, DriftingEndmembers, LinearEndmembers, NeuralEndmembers
from .mixing import (
    BilinearMixing,
    HapkeMixing,
    KubelkaMunkMixing,
    LinearMixing,
    NeuralMixing,
    PostNonlinearMixing,
)
from .noise import GaussianNoise, StatedNoise, StudentTNoise
from .presence import PresencePrior, SparseDirichlet
from .priors import CooccurrencePrior, DirichletPrior, LogisticNormalPrior
from .spatial import SpatialPrior
from .spectra import SmoothSpectraPrior
from .unknown import Unknown

__all__ = [
    "BilinearMixing",
    "BlendedEndmembers",
    "Calibration",
    "CooccurrencePrior",
    "DirichletPrior",
    "Discrepancy",
    "DriftingEndmembers",
    "Dynamics",
    "Encoder",
    "Endmembers",
    "GaussianNoise",
    "HapkeMixing",
    "KubelkaMunkMixing",
    "LinearEndmembers",
    "LinearMixing",
    "ListaEncoder",
    "LogisticNormalPrior",
    "Mixing",
    "Motion",
    "NeuralEndmembers",
    "NeuralMixing",
    "Noise",
    "Parts",
    "PostNonlinearMixing",
    "PresencePrior",
    "Prior",
    "ResidualEncoder",
    "SmoothSpectraPrior",
    "SparseDirichlet",
    "SpatialPrior",
    "SpectraPrior",
    "StatedNoise",
    "StudentTNoise",
    "Unknown",
]
