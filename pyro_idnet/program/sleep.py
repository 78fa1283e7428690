"""Terms on mixed tuples that are simulated from the model, as in the wake-sleep algorithm.

They train the guide alone. Their labels are exact, so their optimum is the model's posterior.
"""

import torch
from torch import Tensor

from ..parts import Parts
from ..parts.sites import Values, conditioned


def log_posterior(parts: Parts, drawn: Values) -> Tensor:
    """The mean log q at the true latents: the paper's β term, on a richer data set."""
    y, a, error = drawn["y"], drawn["a"], conditioned(drawn, parts.shared_error)
    log_q = parts.encoder(y, _spectra(parts, drawn) + error).log_prob(a).mean()
    for name, latent in parts.autoguide.pixel.items():
        log_q = log_q + latent(y, a).log_prob(drawn[name]).sum(-1).mean()
    if parts.encoder.codes_first and "z" in drawn:
        log_q = log_q + parts.encoder.codes(y).log_prob(drawn["z"]).sum(-1).mean()
    return log_q


def moment_score(parts: Parts, drawn: Values) -> Tensor:
    """Highest at the true mean and variance. Not told the shared error, they come to include it."""
    mean, variance, _ = parts.encoder.moments(drawn["y"], _spectra(parts, drawn))
    return -0.5 * ((drawn["a"] - mean) ** 2 / variance + variance.log()).sum(-1).mean()


@torch.no_grad()
def _spectra(parts: Parts, drawn: Values) -> Tensor:
    if parts.encoder.codes_first and "M" in drawn:
        return drawn["M"]
    return parts.spectra(parts.autoguide.medians())
