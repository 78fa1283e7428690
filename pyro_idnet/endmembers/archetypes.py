"""Archetypal analysis by entropic descent (after Zouaoui et al. 2023), many starts at once."""

import torch
from torch import Tensor


def archetypes(pixels: Tensor, n_endmembers: int, starts: int = 9, rounds: int = 50) -> Tensor:
    """(starts, P, D) spectra of unit length, each a convex mix of the (N, D) pixels."""
    length = pixels.norm(dim=-1)
    unit = pixels / length[:, None]
    # At unit length a dark pixel is mostly noise, so some starts weight it less.
    exponent = torch.linspace(0, 1.5, 3).repeat(starts)[:starts, None, None]
    weight = (length / length.median()).clamp(max=1) ** exponent

    recipe_logits = 0.1 * torch.rand(starts, n_endmembers, len(unit))
    share_logits = torch.zeros_like(recipe_logits)
    spectra, shares = recipe_logits.softmax(-1) @ unit, share_logits.softmax(1)
    step = 2.0 ** torch.randint(4, (starts, 1, 1)) / n_endmembers
    for _ in range(rounds):
        gram, target = spectra @ spectra.mT, spectra @ unit.T
        for _ in range(5):
            share_logits += step * (target - gram @ shares)
            shares = _softmax(share_logits, 1)
        gram, target = (weight * shares) @ shares.mT, (weight * shares) @ unit
        for _ in range(5):
            recipe_logits += (
                step * (n_endmembers / len(unit)) ** 0.5 * (target - gram @ spectra) @ unit.T
            )
            spectra = _softmax(recipe_logits, -1) @ unit
    return spectra


def _softmax(logits: Tensor, dim: int) -> Tensor:
    """Without subnormal numbers, which slow a CPU many times over."""
    return (logits - logits.amax(dim, keepdim=True)).clamp(min=-30).softmax(dim)
