"""Two peers with neural networks: a plain autoencoder, and DeepGUn.

Like those in `variability.py`, each yields its estimate after every round, without end.
"""

from collections.abc import Iterator
from itertools import pairwise
from math import ceil

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cosine_similarity, normalize

from baselines import Estimate, fcls
from variability import piecewise_abundance

LATENTS = 2  # for each of DeepGUn's endmembers
BUNDLE = 100  # the pixels that each of its generators learns from


def autoencoder(
    cube: np.ndarray, spectra: np.ndarray, *, decoder_rate: float, sparsity: float, seed: int = 0
) -> Iterator[Estimate]:
    """A network gives the abundances a, and the decoder's weights M ≥ 0 are the spectra.

    Adam lowers the angle between y and aM, plus sparsity × Σ√a. As an angle can't tell how bright
    a spectrum is, each keeps its first length.
    """
    pixels = torch.tensor(cube, dtype=torch.float32).flatten(0, 1)
    inputs = whitened(pixels, 2 * len(spectra))
    generator = torch.Generator().manual_seed(seed)
    encoder = network([inputs.shape[1], 64, 64, len(spectra)], generator)
    first = torch.tensor(spectra, dtype=torch.float32).clamp(min=1e-4)
    lengths, shapes = first.norm(dim=1, keepdim=True), nn.Parameter(normalize(first))
    groups = [{"params": encoder.parameters()}, {"params": [shapes], "lr": decoder_rate}]
    adam = torch.optim.Adam(groups, lr=3e-3, fused=True)
    while True:
        for rows in torch.randint(len(pixels), (100, 128), generator=generator):
            shares = encoder(inputs[rows]).log_softmax(-1).clamp(min=-30).exp()
            cosine = cosine_similarity(shares @ (lengths * shapes), pixels[rows])
            loss = cosine.clamp(-1 + 1e-6, 1 - 1e-6).acos() + sparsity * shares.sqrt().sum(-1)
            adam.zero_grad()
            loss.mean().backward()
            adam.step()
            shapes.data = normalize(shapes.data.clamp(min=0))
        abundance = encoder(inputs).detach().softmax(-1).unflatten(0, cube.shape[:2])
        yield Estimate(abundance.numpy(), (lengths * shapes).detach().numpy())


class Generator(nn.Module):
    """A variational autoencoder of one material, trained on the pixels nearest to its spectrum."""

    def __init__(self, pixels: np.ndarray, spectrum: np.ndarray, seed: int, steps: int = 300):
        super().__init__()
        pixels, spectrum = (torch.tensor(x, dtype=torch.float32) for x in (pixels, spectrum))
        nearest = cosine_similarity(pixels, spectrum[None]).argsort(descending=True)[:BUNDLE]
        self.mean, self.sd = pixels[nearest].mean(0), pixels[nearest].var(0).mean().sqrt()
        bundle, bands = (pixels[nearest] - self.mean) / self.sd, len(spectrum)
        hidden = [ceil(bands / 10), ceil(bands / 4) + 3, ceil(1.2 * bands) + 5]
        random = torch.Generator().manual_seed(seed)
        encoder = network([bands, *hidden[::-1], 2 * LATENTS], random)
        self.decoder = network([LATENTS, *hidden, bands], random)
        adam = torch.optim.Adam([*encoder.parameters(), *self.parameters()], 1e-3, fused=True)
        for _ in range(steps):
            batch = bundle[torch.randint(len(bundle), (32,), generator=random)]
            mean, log_sd = encoder(batch).chunk(2, -1)
            codes = mean + log_sd.exp() * torch.randn(mean.shape, generator=random)
            divergence = ((mean**2 + (2 * log_sd).exp()) / 2 - log_sd).sum(-1).mean()
            # The noise's variance is maximised out of the likelihood.
            misfit = bands / 2 * (self.decoder(codes) - batch).square().mean().log()
            adam.zero_grad()
            (misfit + divergence).backward()
            adam.step()
        self.requires_grad_(False)
        self.reference = encoder((spectrum - self.mean) / self.sd)[:LATENTS].detach()

    def forward(self, offsets: Tensor) -> Tensor:
        """The spectra at these offsets from the code of the first spectrum."""
        return self.mean + self.sd * self.decoder(self.reference + offsets)


def deepgun(
    cube: np.ndarray, generators: list[Generator], *, closeness: float, variation: float
) -> Iterator[Estimate]:
    """DeepGUn (Borsoi, Imbiriba and Bermudez), which generates spectra from codes z. Its cost is

    ½‖y − aG(z)‖² + ½ closeness ‖z − z₀‖² + variation ‖∇a‖₁,

    and its blocks are z and a.
    """
    offsets = torch.zeros(cube[..., 0].size, len(generators), LATENTS)
    abundance = fcls(cube, _generate(generators, offsets[:1])[0].double().numpy())
    pixels = torch.tensor(cube, dtype=torch.float32).flatten(0, 1)
    duals = np.zeros((2, *abundance.shape))
    while True:
        shares = torch.tensor(abundance, dtype=torch.float32).flatten(0, 1)
        batches = zip(*(x.split(1024) for x in (pixels, shares, offsets)), strict=True)
        steps = [better_codes(generators, *batch, closeness) for batch in batches]
        offsets, local = map(torch.cat, zip(*steps, strict=True))
        local = local.unflatten(0, cube.shape[:2]).numpy()
        abundance, duals = piecewise_abundance(cube, local, abundance, duals, variation)
        yield Estimate(abundance, local.mean((0, 1), dtype=float), local)


def better_codes(
    generators: list[Generator], pixels: Tensor, shares: Tensor, offsets: Tensor, closeness: float
) -> tuple[Tensor, Tensor]:
    """The offsets and spectra after a step of Gauss and Newton, in the pixels where it helps."""

    def cost(codes: Tensor, local: Tensor) -> tuple[Tensor, Tensor]:
        residual = pixels - (shares[:, None] @ local)[:, 0]
        return residual, residual.square().sum(1) + closeness * codes.square().sum((1, 2))

    local, nudge = _generate(generators, offsets), 0.02
    residual, before = cost(offsets, local)
    nudged = torch.stack(
        [_generate(generators, offsets + e) for e in nudge * torch.eye(LATENTS)], 2
    )
    slopes = ((nudged - local[:, :, None]) * (shares / nudge)[..., None, None]).flatten(1, 2)
    curvature = slopes @ slopes.mT + closeness * torch.eye(slopes.shape[1])
    downhill = (slopes @ residual[..., None])[..., 0] - closeness * offsets.flatten(1)
    step = torch.linalg.solve(curvature, downhill).view_as(offsets)
    moved = offsets + step / step.abs().amax((1, 2), keepdim=True).clamp(min=1)
    there = _generate(generators, moved)
    helps = (cost(moved, there)[1] < before)[:, None, None]
    return moved.where(helps, offsets), there.where(helps, local)


def _generate(generators: list[Generator], offsets: Tensor) -> Tensor:
    return torch.stack([generate(offsets[:, k]) for k, generate in enumerate(generators)], 1)


def whitened(pixels: Tensor, count: int) -> Tensor:
    """So many of their main components, or all."""
    centred = pixels - pixels.mean(0)
    variances, axes = torch.linalg.eigh(centred.T @ centred / len(pixels))
    return centred @ axes[:, -count:] / (variances[-count:] + 1e-3 * variances[-1]).sqrt()


def network(widths: list[int], random: torch.Generator) -> nn.Sequential:
    layers = []
    for inputs, outputs in pairwise(widths):
        layer = nn.utils.skip_init(nn.Linear, inputs, outputs)
        for values in layer.parameters():
            nn.init.uniform_(values, -(inputs**-0.5), inputs**-0.5, random)
        layers += [layer, nn.ReLU()]
    return nn.Sequential(*layers[:-1])
