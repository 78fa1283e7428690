"""Short forms of the paper's peers for nonlinear mixing: NDU, EGU-Net and RBF-AEC.

Like those in `variability.py`, each yields its estimate after every round, without end. Unlike the
originals, each starts from the spectra that it is given.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy import fft
from sklearn.decomposition import PCA
from sklearn.kernel_approximation import Nystroem
from torch import Tensor, nn
from torch.nn.functional import cosine_similarity, cross_entropy, mse_loss

from baselines import Estimate, fcls, scaled_ls
from neural_baselines import BUNDLE, network, whitened

LANDMARKS = 200  # pixels that stand for all in NDU's kernel


def ndu(
    cube: np.ndarray, spectra: np.ndarray, *, ridge: float, smoothness: float, seed: int = 0
) -> Iterator[Estimate]:
    """Neighbour and band dependent unmixing (Ammanouil et al.). Its cost is

    ½‖y − aM − f(v)‖² + ½ ridge ‖f‖²,

    where v holds the spectra of the pixel and its four neighbours. The kernel of f is Gaussian in
    v, times (I + smoothness × the Laplacian of the chain of bands)⁻¹. Unlike the original, it has
    that kernel at a low rank and no ridge on a, and it takes a and f in turn, and not by ADMM.
    """
    features, bands = ndu_features(cube, len(spectra), seed), cube.shape[-1]
    axes, strengths, _ = np.linalg.svd(features, full_matrices=False)
    # Cosines are the eigenvectors of a chain's Laplacian.
    roughness = 1 + smoothness * (2 - 2 * np.cos(np.pi * np.arange(bands) / bands))
    kept = strengths[:, None] ** 2 / (strengths[:, None] ** 2 + ridge * len(axes) * roughness)
    abundance = scaled_ls(cube, spectra)
    while True:
        left = axes.T @ (cube - abundance @ spectra).reshape(-1, bands)
        bent = axes @ fft.idct(kept * fft.dct(left, norm="ortho"), norm="ortho")
        abundance = fcls(cube - bent.reshape(cube.shape), spectra)
        yield Estimate(abundance, spectra)


def ndu_features(cube: np.ndarray, count: int, seed: int) -> np.ndarray:
    """(pixels, landmarks), whose inner products are about the Gaussian kernel."""
    pixels = cube.reshape(-1, cube.shape[-1])
    places = PCA(min(2 * count, *pixels.shape), random_state=seed).fit_transform(pixels)
    padded = np.pad(places.reshape(*cube.shape[:2], -1), [(1, 1), (1, 1), (0, 0)], "edge")
    around = padded[1:-1, 1:-1], padded[:-2, 1:-1], padded[2:, 1:-1]
    v = np.dstack([*around, padded[1:-1, :-2], padded[1:-1, 2:]]).reshape(len(pixels), -1)
    size = min(LANDMARKS, len(v))
    kernel = Nystroem(gamma=0.5 / v.var(0).sum(), n_components=size, random_state=seed)
    return kernel.fit_transform(v).astype(float)


def egu_net(
    cube: np.ndarray, spectra: np.ndarray, *, guidance: float, rate: float, seed: int = 0
) -> Iterator[Estimate]:
    """The endmember-guided network (Hong et al.), in its form for single pixels.

    One encoder serves two streams. On nearly pure pixels it is to give their abundances, by cross
    entropy. On all pixels a nonlinear decoder is to give them back. Unlike the original, its pure
    pixels are those nearest to the spectra, and it has no batch normalisation or dropout.
    """
    pixels, first = _tensors(cube, spectra)
    random, inputs = torch.Generator().manual_seed(seed), whitened(pixels, 2 * len(spectra))
    nearness = torch.stack([cosine_similarity(pixels, spectrum[None]) for spectrum in first])
    pure = nearness.argsort(descending=True)[:, :BUNDLE].flatten()
    labels = torch.tensor(scaled_ls(pixels[pure].double().numpy(), spectra), dtype=torch.float32)
    encoder = network([inputs.shape[1], 64, 64, len(spectra)], random)
    decoder = network([len(spectra), 32, 64, pixels.shape[1]], random)
    scaled = (pixels - pixels.mean(0)) / pixels.var(0).mean().sqrt()

    def loss(rows: Tensor) -> Tensor:
        some = torch.randint(len(pure), rows.shape, generator=random)
        mixed, guided = encoder(inputs[torch.cat([rows, pure[some]])]).chunk(2)
        misfit = mse_loss(decoder(mixed.softmax(-1)), scaled[rows])
        return misfit + guidance * cross_entropy(guided, labels[some])

    adam = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], rate, fused=True)
    for _ in _rounds(adam, loss, len(pixels), random):
        abundance = encoder(inputs).detach().softmax(-1).double()
        found = torch.linalg.lstsq(abundance, pixels.double(), driver="gelsd").solution
        yield Estimate(abundance.unflatten(0, cube.shape[:2]).numpy(), found.numpy())


def rbf_aec(
    cube: np.ndarray, spectra: np.ndarray, *, decoder_rate: float, rate: float, seed: int = 0
) -> Iterator[Estimate]:
    """The autoencoder with radial basis functions (Shahid and Schizas).

    The abundances are in proportion to exp(−βₖ‖y − cₖ‖²). The decoder gives aM plus the products of
    all pairs of its terms, as Fan's model does. Unlike the original, it has only that decoder, with
    one learned gain on the products, and its centres c don't start from k-means.
    """
    pixels, first = _tensors(cube, spectra)
    random, unit = torch.Generator().manual_seed(seed), torch.pdist(first).square().median()
    centres, M = nn.Parameter(first.clone()), nn.Parameter(first.clone())
    log_beta, gain = nn.Parameter(torch.ones(len(first))), nn.Parameter(torch.zeros(()))

    def encode(y: Tensor) -> Tensor:
        distances = y.square().sum(1, keepdim=True) - 2 * y @ centres.T + centres.square().sum(1)
        return (-log_beta.exp() * distances / unit).log_softmax(-1).clamp(min=-30).exp()

    def loss(rows: Tensor) -> Tensor:
        a = encode(y := pixels[rows])
        return mse_loss(a @ M + gain * ((a @ M) ** 2 - a**2 @ M**2) / 2, y)

    groups = [{"params": [centres, log_beta, gain]}, {"params": [M], "lr": decoder_rate}]
    for _ in _rounds(torch.optim.Adam(groups, rate, fused=True), loss, len(pixels), random):
        abundance = encode(pixels).detach().unflatten(0, cube.shape[:2])
        yield Estimate(abundance.numpy(), M.detach().numpy().copy())


def _tensors(cube: np.ndarray, spectra: np.ndarray) -> tuple[Tensor, Tensor]:
    return torch.tensor(cube).float().flatten(0, 1), torch.tensor(spectra).float()


def _rounds(
    adam: torch.optim.Adam, loss: Callable[[Tensor], Tensor], count: int, random: torch.Generator
) -> Iterator[None]:
    while True:
        for rows in torch.randint(count, (100, 128), generator=random):
            adam.zero_grad()
            loss(rows).backward()
            adam.step()
        yield
