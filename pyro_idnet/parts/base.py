"""What a part is. Subclass one of these, and pass it to `IDNet`."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple, Self

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from ..endmembers import Start
from ..thresholds import (
    LIBRARY_PACE,
    MAX_CONCENTRATION,
    MIN_CLASS_CONCENTRATION,
    MIN_CONCENTRATION,
    MIN_GIVEN_CONCENTRATION,
    SPECTRA_PRIOR_SD,
)
from .summaries import moments_of
from .unknown import Unknown


class Part(nn.Module):
    """One assumption of the model. Its parameters are learned, and saved with the fit."""

    arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        part = super().__new__(cls)
        # A saved model builds its parts again from these.
        object.__setattr__(part, "arguments", (args, kwargs))
        return part

    def setup(self, start: Start) -> None:
        """Make the parameters and buffers whose size or first value depends on the image.

        It is called before training. In a prior, an `Endmembers` or a `Noise`, and in a subclass of
        a shipped part, call `super().setup(start)` first.

        Args:
            start: The first estimates of the spectra, the noise and more, in the cube's units.
        """

    def penalty(self) -> Tensor | float:
        """Give the norm of the part's nonlinear network, which is 0 unless you override it.

        The objective subtracts a mixing's times the setting `decoder_penalty`, and an encoder's
        times `encoder_penalty`. It uses that of no other part.
        """
        return 0.0


class Prior(Part):
    """The base class of p(a), the prior of a pixel's abundances. Override `forward`.

    Attributes:
        n_endmembers: The number of materials, P, which `setup` sets.

    Example:
        >>> import pyro.distributions as dist, torch
        >>> class Balanced(idn.parts.Prior):
        ...     def forward(self):
        ...         return dist.Dirichlet(torch.full((self.n_endmembers,), 5.0))
        >>> net = idn.IDNet(3, prior=Balanced()).fit(cube)
    """

    def check_count(self, n_endmembers: int) -> None:
        """Raise `InputError` if the prior can't have so many materials. Here any number will do.

        Args:
            n_endmembers: Their number. The fit asks as soon as it knows that.
        """

    def setup(self, start: Start) -> None:
        self.n_endmembers = len(start.spectra)
        self.check_count(self.n_endmembers)
        self.count = self.n_endmembers  # its earlier name, which users' priors read

    def forward(self) -> dist.TorchDistribution:
        """Give the prior. It may first sample discrete latents, which are enumerated.

        Returns:
            A distribution whose event is P fractions that sum to 1. It needs both `sample` and
            `log_prob`. If any fraction can be exactly 0, it must be a `SparseDirichlet`.
        """
        raise NotImplementedError


class SpectraPrior(Part):
    """The base class of p(μ), the prior of the materials' mean spectra. Override `forward`.

    It takes the place of the wide prior of the site `spectra`. A library's spectra are then no
    longer known: they only start the fit, and `setup` finds them in `start.spectra`.

    Attributes:
        n_endmembers: The number of materials, P, which `setup` sets.
        bands: The number of bands, L, which it sets too.

    Example:
        >>> import pyro.distributions as dist, torch
        >>> class Reflectance(idn.parts.SpectraPrior):
        ...     def forward(self):
        ...         return dist.Beta(torch.full((self.n_endmembers, self.bands), 2.0), 3).to_event()
        >>> net = idn.IDNet(3, spectra_prior=Reflectance())
    """

    def setup(self, start: Start) -> None:
        self.n_endmembers, self.bands = start.spectra.shape

    def forward(self) -> dist.TorchDistribution:
        """Give the prior. Any latent that it samples is scene-wide.

        Returns:
            A continuous distribution whose event is the (P, L) spectra, in the cube's units.
        """
        raise NotImplementedError


class Endmembers(Part):
    """The base class of p(M | Z), which makes spectra M from codes Z. Override `forward`.

    Each material has a code of H numbers in each pixel. `setup` takes H from the start, where it is
    0 if the image shows no variability.

    Attributes:
        origin: The (H,) code of zeros, on the part's device.
    """

    origin: Tensor

    def setup(self, start: Start) -> None:
        self.set_dimensions(start.variability.shape[1])

    def forward(self, z: Tensor) -> dist.TorchDistribution | Tensor:
        """Give each material's spectrum for its code.

        Args:
            z: The codes, as (..., P, H). If H is 0, it is an empty tensor.

        Returns:
            The (..., P, L) spectra in the cube's units, or a distribution whose event is the L
            bands.
        """
        raise NotImplementedError

    def set_dimensions(self, dimensions: int) -> None:
        """Choose the size of a code, in place of the start's. Call it in your `setup`.

        Args:
            dimensions: H, which is 0 for spectra that don't vary.
        """
        self.register_buffer("origin", torch.zeros(dimensions), persistent=False)

    def codes(self) -> dist.TorchDistribution | Tensor:
        """Give p(z), the prior of a code, which is a standard normal unless you override it.

        Returns:
            A distribution whose event is the H numbers, or an empty tensor if H is 0.
        """
        return dist.Normal(self.origin, 1.0).to_event(1) if len(self.origin) else self.origin


class Mixing(Part):
    """The base class of the function that mixes materials into a pixel. Override `forward`.

    Example:
        >>> import torch
        >>> class Flattening(idn.parts.Mixing):
        ...     def setup(self, start):
        ...         self.bend = torch.nn.Parameter(torch.zeros(()))
        ...
        ...     def forward(self, a, M):
        ...         return a @ M - self.bend * (a @ M) ** 2
        >>> net = idn.IDNet(3, mixing=Flattening()).fit(cube)
        >>> bend = net.parts.mixing.bend.item()
    """

    def forward(self, a: Tensor, M: Tensor) -> Tensor:
        """Give the pixel without noise.

        Args:
            a: The abundances, as (..., N, 1, P).
            M: The spectra that pure pixels show, as (..., N, P, L) in the cube's units. Where they
                don't vary, N may be 1 or missing.

        Returns:
            The pixels, as (..., N, 1, L) in the cube's units.
        """
        raise NotImplementedError


class Noise(Part):
    """The base class of p(y | mean), the noise about a pixel. Override `forward`.

    Attributes:
        first_sd: The start's (L,) estimate of each band's sd, which `setup` sets.

    Example:
        >>> import pyro.distributions as dist
        >>> class Laplacian(idn.parts.Noise):
        ...     def forward(self, mean):
        ...         return dist.Laplace(mean, self.sd() / 2**0.5).to_event(1)
        >>> net = idn.IDNet(3, noise=Laplacian()).fit(cube)
    """

    first_sd: Tensor

    def setup(self, start: Start) -> None:
        self.register_buffer("first_sd", start.noise.clone())

    def forward(self, mean: Tensor) -> dist.TorchDistribution:
        """Give the distribution of the measured pixel.

        Args:
            mean: The pixels without noise, as (..., N, 1, L) in the cube's units.

        Returns:
            A distribution whose event is the L bands.
        """
        raise NotImplementedError

    def sd(self) -> Tensor:
        """Give about how large each band's noise is. Override it if your part learns that.

        Returns:
            The (L,) sds in the cube's units, which here are `first_sd`.
        """
        return self.first_sd

    def whiten(self, x: Tensor) -> Tensor:
        """Apply the linear map that makes the noise about standard normal.

        The guide works after this map, which here divides by `sd`. Override it if the bands' noise
        is correlated.

        Args:
            x: Spectra or residuals, as (..., L) in the cube's units.

        Returns:
            A tensor of the same shape, in sds of the noise.
        """
        return x / self.sd()

    def shared_patterns(self) -> Tensor:
        """Give the patterns that the bands' noise shares, for the guide of pixels that lack bands.

        Returns:
            (R, L) rows F, such that the noise is about `sd` ⊙ (z F + ε) for standard normal z and
            ε. Here there are none.
        """
        return self.first_sd[None][:0]


class Examples(NamedTuple):
    """Pixels simulated from the model as it starts, with their truth."""

    y: Tensor  # (N, L)
    clean: Tensor  # (N, L) the same without noise
    weights: Tensor  # (N, P) light × abundance
    spectra: Tensor  # (P, L) at z = 0
    whitening: Tensor  # (L, L) makes the noise about standard normal


class Encoder(Part):
    """The base class of q(a | y, M), the guide's posterior of abundances. Override `forward`.

    Attributes:
        codes_first: If False, M is the scene's mean spectra. If you set it to True, M is a draw for
            each pixel, made from `codes`, as in the paper.
    """

    codes_first = False

    def forward(self, y: Tensor, M: Tensor) -> dist.TorchDistribution:
        """Give the approximate posterior of each pixel's abundances.

        Args:
            y: The pixels, as (..., N, 1, L) in the cube's units.
            M: The spectra, as (..., N, P, L). Where all pixels share them, N may be 1 or missing.

        Returns:
            A distribution whose event is P fractions that sum to 1. It needs `rsample` and
            `log_prob`. Without `mean` and `variance`, the maps are made from its draws.
        """
        raise NotImplementedError

    def warm_start(self, simulate: Callable[[int], Examples]) -> None:
        """Set first values before training. Here it does nothing.

        Args:
            simulate: A function that draws n pixels from the model as it stands. Its result has the
                pixels `y` (n, L), the same without noise as `clean`, their `weights` (n, P), which
                are illumination × abundance, the `spectra` (P, L) at z = 0, and the (L, L)
                `whitening` that makes the noise about standard normal.
        """

    def abundance_slopes(self, M: Tensor) -> Tensor:
        """Give about how the abundances follow a pixel's bands. Here that is by least squares.

        Where a pixel lacks bands, y holds guesses at them, whose doubt this carries over to the
        abundances. The variance from `moments` grows by it, unless `moments` takes it as the
        further argument `missing_variance`, of the shape (..., N, 1, P). So may `forward`.

        Args:
            M: The scene's (P, L) mean spectra.

        Returns:
            An (L, P) matrix.
        """
        return torch.linalg.pinv(M)  # type: ignore[no-any-return]

    def codes(self, y: Tensor) -> dist.TorchDistribution:
        """Give q(Z | y). Only an encoder that sets `codes_first` needs it.

        Args:
            y: The pixels, as (..., N, 1, L) in the cube's units.

        Returns:
            A distribution of (..., N, P, H) codes, whose event is the last axis.
        """
        raise NotImplementedError

    def moments(self, y: Tensor, M: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Give the figures that the maps are made from. Here they are those of `forward`.

        Args:
            y: The pixels, as (..., N, 1, L) in the cube's units.
            M: The spectra, as for `forward`.

        Returns:
            The mean and the variance of each abundance, as (..., N, 1, P), and the share of the
            estimate that a nonlinear stream gave (the paper's η_d), as (..., N, 1). That is 0 here.
        """
        mean, variance = moments_of(self(y, M), y.device)
        return mean, variance, torch.zeros_like(mean[..., 0])


def pace(start: Start) -> int:
    """The step of a size's log. A library's first estimates may be off many times over."""
    return LIBRARY_PACE if start.has_library else 1


def concentration_range(start: Start) -> tuple[float, float]:
    """The least and the greatest concentration that a learned Dirichlet may have.

    Above 1 its density vanishes on the faces. Abundances that are no Dirichlet's would then buy a
    better fit with a larger simplex, unless a library pins it. Far below, gradients through its
    draws overflow, but blends need none.
    """
    if not start.has_library:
        is_dirichlet = not start.systematic_error.numel() and not start.variability.numel()
        return MIN_CONCENTRATION, MAX_CONCENTRATION if is_dirichlet else 1
    low = MIN_CLASS_CONCENTRATION if start.blended else MIN_GIVEN_CONCENTRATION
    return low, MAX_CONCENTRATION


def spectra_unknown(site: str, centre: Tensor, start: Start, held: bool) -> Unknown:
    """(P, L) Normal about the centre, and so wide that the pixels decide. Known rows can't move.

    A spectrum may take up a share of any other, and besides differ in each band.
    """
    free = start.learned.clamp(min=1e-3)[:, None]
    shares = SPECTRA_PRIOR_SD * free[..., None] * start.spectra.T
    own = free * start.noise.maximum(SPECTRA_PRIOR_SD**2 * start.peak)
    prior = dist.LowRankMultivariateNormal(centre, shares, own**2).to_event(1)
    unknown = Unknown(site, prior, centre, start.noise / 4, held)
    unknown.ties_bands = False  # beyond those shares
    return unknown


def as_spectra(value: Tensor) -> Tensor:
    """A site's value has an axis for the plate of endmembers, which (P, L) spectra don't need."""
    return value.squeeze(-3) if value.dim() > 2 else value


def mlp(*sizes: int, activation: type[nn.Module] = nn.ReLU) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1])


class StackedMLP(nn.Module):
    """One ReLU network for each material, all run at once: (..., P, in) to (..., P, out)."""

    def __init__(self, n_endmembers: int, *sizes: int) -> None:
        super().__init__()
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for inputs, outputs in pairwise(sizes):  # started as nn.Linear is
            self.weights.append((2 * torch.rand(n_endmembers, inputs, outputs) - 1) / inputs**0.5)
            self.biases.append((2 * torch.rand(n_endmembers, 1, outputs) - 1) / inputs**0.5)

    def forward(self, x: Tensor) -> Tensor:
        hidden = x.reshape(-1, *x.shape[-2:]).transpose(0, 1)
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = torch.baddbmm(bias, hidden.relu() if layer else hidden, weight)
        return hidden.transpose(0, 1).reshape(*x.shape[:-1], -1)


def network_norm(network: nn.Module) -> Tensor:
    """‖f‖_FNN: the sum of the norms of the weights and biases."""
    # The gradient of `vector_norm` takes three passes over the weights, and this one's a single.
    weights = [tensor.flatten() for tensor in network.parameters()]
    norms = torch.stack([w.dot(w.detach()) for w in weights])
    return (norms / norms.detach().sqrt().clamp(min=1e-30)).sum()


def nonlinear_share(linear: Tensor, nonlinear: Tensor) -> Tensor:
    """η_d."""
    # `norm` is 40 times slower on the encoder's abundances, which lie in columns.
    base, size = (x.detach().square().sum(-1).sqrt() for x in (linear, nonlinear))
    return size / (base + size).clamp(min=1e-12)
