"""The assumptions that a modeler can swap."""

from .assembly import Parts
from .base import Encoder, Endmembers, Mixing, Noise, Prior
from .discrepancy import Discrepancy
from .encoders.lista import ListaEncoder
from .encoders.residual import ResidualEncoder
from .endmembers import BlendedEndmembers, LinearEndmembers, NeuralEndmembers
from .mixing import BilinearMixing, HapkeMixing, LinearMixing, NeuralMixing, PostNonlinearMixing
from .noise import GaussianNoise, StatedNoise, StudentTNoise
from .priors import DirichletPrior, LogisticNormalPrior
from .spatial import SpatialPrior

__all__ = [
    "BilinearMixing",
    "BlendedEndmembers",
    "DirichletPrior",
    "Discrepancy",
    "Encoder",
    "Endmembers",
    "GaussianNoise",
    "HapkeMixing",
    "LinearEndmembers",
    "LinearMixing",
    "ListaEncoder",
    "LogisticNormalPrior",
    "Mixing",
    "NeuralEndmembers",
    "NeuralMixing",
    "Noise",
    "Parts",
    "PostNonlinearMixing",
    "Prior",
    "ResidualEncoder",
    "SpatialPrior",
    "StatedNoise",
    "StudentTNoise",
]
