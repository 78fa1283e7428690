"""The default encoder's linear stream: a pixel's weights b = light × abundance by least squares."""

import torch
from torch import Tensor, nn

from ...endmembers import Start
from ...thresholds import (
    MANY_ENDMEMBERS,
    MAX_CURVED_ERROR,
    MAX_ENCODER_COMPONENTS,
    MAX_LIBRARY_ENCODER_COMPONENTS,
)
from ..mixing import mix


class LeastSquares(nn.Module):
    """A regression that is fitted to simulated pixels, and so follows any parts of the model."""

    centre: Tensor  # (L,)
    projection: Tensor  # (L, D) from a pixel to its place among the model's main components
    reference: Tensor  # (P, D) the spectra that it was fitted with
    regression: Tensor  # (D + 1, P) from a place to b
    surface: Tensor  # (P + 1, P + 1, D) from b to a place, as a quadratic form
    metric: Tensor  # (D, D) whitens the places' scatter about that surface
    light: Tensor  # mean and sd of Σb
    error_sd: Tensor  # (P,)
    admm: Tensor  # (P, P)

    def __init__(self, start: Start, layers: int) -> None:
        super().__init__()
        self.layers = layers
        P, H, L = start.variability.shape
        most = MAX_LIBRARY_ENCODER_COMPONENTS if start.has_library else MAX_ENCODER_COMPONENTS
        # Room for the spectra, their variability and their products.
        D = self.components = min(P * (H + (P + 1) // 2) + 2, max(most, P + 4), L)
        shapes = {"projection": (L, D), "reference": (P, D), "regression": (D + 1, P)}
        shapes |= {"metric": (D, D), "admm": (P, P)}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape))
        self.register_buffer("centre", start.centre.clone())
        self.register_buffer("surface", torch.zeros(P + 1, P + 1, D))
        self.register_buffer("light", torch.ones(2))
        self.curved = False  # whether the surface is worth its cost
        self.register_load_state_dict_post_hook(_note_surface)
        self.register_buffer("error_sd", torch.ones(P))

    def fit(self, y: Tensor, clean: Tensor, b: Tensor, M: Tensor, whitening: Tensor) -> None:
        """From (N, L) pixels, the same without noise, their (N, P) weights, and the spectra."""
        white = ((clean - self.centre) @ whitening).double()
        variance, axes = torch.linalg.eigh(white.T @ white / len(white))
        # Rounding alone would choose the sign of each axis, and the axes that hold no signal.
        axes = axes * (axes**3).sum(0).sign() * (variance > 0.01) / (variance + 1).sqrt()
        self.projection.copy_(whitening @ axes[:, -self.components :].float())
        self.reference.copy_(M @ self.projection)
        place = (y - self.centre) @ self.projection
        self.regression.copy_(_least_squares(_with_one(place), b))
        errors = b - _with_one(place) @ self.regression

        if len(M) <= MANY_ENDMEMBERS:
            self._fit_surface(place, b)
            curved_errors = b - self._follow_surface(place, (b - errors).T).T
            if curved_errors.square().sum() < MAX_CURVED_ERROR * errors.square().sum():
                errors, self.curved = curved_errors, True
            else:
                self.surface.zero_()
                self.curved = False  # which an earlier warm-up may have set
        self.error_sd.copy_(errors.std(0).clamp(min=1e-4))
        correlation = (errors / self.error_sd).T @ (errors / self.error_sd) / len(y)
        identity = torch.eye(len(M), dtype=y.dtype, device=y.device)
        self.admm.copy_(identity - torch.linalg.inv(identity + 3 * correlation))

    def readout(self) -> Tensor:
        """(L, P) the slope of b in a pixel's bands. On a surface, that is at the mean pixel."""
        if not self.curved:
            return self.projection @ self.regression[:-1]
        slopes = 2 * (_with_one(self.regression[-1])[:, None, None] * self.surface).sum(0)[:-1]
        precision = self._ridge() + slopes @ slopes.T
        return self.projection @ self.metric @ torch.linalg.solve_ex(precision, slopes).result.T  # type: ignore[no-any-return]

    def _ridge(self) -> Tensor:
        return self.light[1] ** -2 + 10 * torch.eye(len(self.admm), device=self.admm.device)

    def correlation(self) -> Tensor:
        """(P, P) of the errors of b, which `admm` was made from."""
        identity = torch.eye(len(self.admm)).to(self.admm)
        return (torch.linalg.inv(identity - self.admm) - identity) / 3  # type: ignore[no-any-return]

    def forward(self, y: Tensor, M: Tensor, error_sd: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each pixel's place, b, and b held non-negative by unrolled ADMM, a row for each.

        Both b are in sds of their error. Where the last is negative, the material is absent.
        """
        place = y @ self.projection - self.centre @ self.projection
        # Where the spectra have moved since the fit, move the pixel back by as much.
        moved = M @ self.projection - self.reference
        slopes, intercept = self.regression[:-1], self.regression[-1]
        b = place @ slopes + intercept
        place = place - mix(b - mix(b, moved @ slopes), moved)
        batch, place = place.shape[:-1], place.flatten(0, -2)

        # From here on a pixel is a column, as torch is several times slower along short rows.
        b = torch.addmm(intercept[:, None], slopes.T, place.T)
        b = self._follow_surface(place, b) if self.curved else b
        error_sd = (
            error_sd.expand(*batch, -1).flatten(0, -2) if error_sd.dim() > 1 else error_sd[None]
        )
        free = held = b / error_sd.T
        target = free - self.admm.T @ free
        admm = self.admm.T
        for _ in range(self.layers):
            held = held.clamp(max=0).add_(target).addmm_(admm, held.abs())
        return place.unflatten(0, batch), free.T.unflatten(0, batch), held.T.unflatten(0, batch)

    def _fit_surface(self, place: Tensor, b: Tensor) -> None:
        products = (_with_one(b)[:, None] * _with_one(b)[..., None]).flatten(1)
        surface = _least_squares(products, place)
        scatter = torch.cov((place - products @ surface).T.double())
        variance, axes = torch.linalg.eigh(scatter)
        self.metric.copy_(axes / variance.clamp(min=1e-10).sqrt() * (variance > 1e-10))
        surface = (surface @ self.metric).view_as(self.surface)
        self.surface.copy_((surface + surface.transpose(0, 1)) / 2)
        self.light.copy_(torch.stack([b.sum(1).mean(), b.sum(1).std().clamp(min=2e-3)]))

    def _follow_surface(self, place: Tensor, b: Tensor) -> Tensor:
        """Gauss-Newton steps, for mixing that is not linear. b has a column for each pixel."""
        target, (total, total_sd) = self.metric.T @ place.T, self.light
        firmness, ridge = total_sd**-2, self._ridge()
        surface = self.surface.permute(1, 2, 0).flatten(0, 1)
        for _ in range(3):
            b = b.clamp(-0.2, 3)
            terms = nn.functional.pad(b, (0, 0, 0, 1), value=1)
            half = (surface @ terms).unflatten(0, self.surface.shape[1:])
            residual, slopes = target - (terms[:, None] * half).sum(0), 2 * half[:-1]
            pull = torch.addcmul((slopes * residual).sum(1), total - b.sum(0), firmness)
            slopes = slopes.permute(2, 0, 1).contiguous()
            step = torch.linalg.solve_ex(torch.baddbmm(ridge, slopes, slopes.mT), pull.T).result
            b = b + step.T.clamp(-0.3, 0.3)
        return b


def _note_surface(stream: LeastSquares, _keys: object) -> None:
    stream.curved = bool(stream.surface.any())


def _with_one(inputs: Tensor) -> Tensor:
    return nn.functional.pad(inputs, (0, 1), value=1)


def _least_squares(inputs: Tensor, targets: Tensor) -> Tensor:
    wide = inputs.double()
    ridge = 1e-7 * len(wide) * torch.eye(wide.shape[1], device=wide.device)
    return torch.linalg.solve(wide.T @ wide + ridge, wide.T @ targets.double()).float()
