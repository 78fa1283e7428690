"""Covariates: a part that names one among the arguments of its `forward` is given it."""

import inspect
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from ..endmembers import Start
from ..errors import InputError
from ..thresholds import COVARIATE_COMPONENTS
from .unknown import at

PREFIX = "covariate "  # keeps a covariate's name apart from those of the sites
FEATURES = "covariate_features"  # all of them in a form for networks, which an encoder may name
# Where some pixels lack bands: 1 at each band that was seen, and the variance that the guesses at
# the others add to the abundances.
SEEN, MISSING_VARIANCE = PREFIX + "seen_bands", PREFIX + "missing_variance"


def given(part: Callable[..., Any], values: dict[str, Tensor]) -> Callable[..., Any]:
    """The part, or a method of it, with its unknowns and the covariates that it names filled in."""
    part = at(part, values)
    known = {key.removeprefix(PREFIX): x for key, x in values.items() if key.startswith(PREFIX)}
    if not known:
        return part
    return partial(part, **{name: known[name] for name in arguments(part) if name in known})


def arguments(part: Callable[..., Any]) -> dict[str, bool]:
    """The arguments of a part or its method, and whether each must be given."""
    method = part.forward if isinstance(part, nn.Module) else part
    return _arguments(getattr(method, "__func__", method))


@lru_cache(maxsize=64)
def _arguments(function: Callable[..., Any]) -> dict[str, bool]:
    listed = list(inspect.signature(function).parameters.values())[1:]
    plain = (p for p in listed if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))
    return {p.name: p.default is p.empty for p in plain}


class Covariates(nn.Module):
    """The model's data are a row for each pixel: its L bands, then its covariates in name order.

    Where any pixels lack bands, `Parts.rows` adds the columns of `SEEN` and `MISSING_VARIANCE`.
    """

    examples: Tensor  # (n, D) those of some fitted pixels, which simulated pixels borrow
    typical: Tensor  # (D,) for a spectrum that is of no one pixel
    centre: Tensor
    projection: Tensor

    def __init__(self, start: Start) -> None:
        super().__init__()
        self.n_endmembers, self.bands = start.spectra.shape
        self.widths = {name: start.covariates[name].shape[1] for name in sorted(start.covariates)}
        if not self.widths:
            return
        examples = [start.covariates[name] for name in self.widths]
        self.register_buffer("examples", torch.cat(examples, 1), persistent=False)
        self.register_buffer("typical", self.examples.median(0).values, persistent=False)
        self.register_buffer("centre", self.examples.mean(0))
        self.register_buffer("projection", torch.block_diag(*map(_whitening, examples)))

    @property
    def marks(self) -> int:
        return self.bands + self.n_endmembers

    def split(self, data: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """(..., N, L) pixels, and each covariate as (..., N, 1, width). Bare pixels are typical."""
        if data.shape[-1] == (end := self.bands + sum(self.widths.values())) + self.marks:
            seen, variance = data[..., None, end:].split([self.bands, self.n_endmembers], -1)
            y, covariates = self.split(data[..., :end])
            return y, covariates | {SEEN: seen, MISSING_VARIANCE: variance}
        if not self.widths:
            return data, {}
        y, rest = data[..., : self.bands], data[..., None, self.bands :]
        return y, self.named(rest if rest.shape[-1] else self.typical.expand(*rest.shape[:-1], -1))

    def measured(self, data: Tensor) -> Tensor:
        """The (N, L) pixels of rows of data, with NaN in place of each guess."""
        y, covariates = self.split(data)
        return y.where(covariates[SEEN][:, 0] > 0, torch.nan) if SEEN in covariates else y

    def named(self, columns: Tensor | None = None) -> dict[str, Tensor]:
        if not self.widths:
            return {}
        columns = self.typical if columns is None else columns
        values = dict(zip(self.widths, columns.split(list(self.widths.values()), -1), strict=True))
        # The waves let a small network tell the numbers of a class map apart.
        scores = ((columns - self.centre) @ self.projection).clamp(-5, 5)
        values[FEATURES] = torch.cat([scores, (3 * scores).sin(), (3 * scores).cos()], -1)
        return {PREFIX + name: value for name, value in values.items()}

    def rows(self, y: Tensor, values: dict[str, Tensor]) -> Tensor:
        """The data, from (N, L) pixels and their covariates by name."""
        if missing := self.widths.keys() - values.keys():
            raise InputError(f"The model needs the covariate {min(missing)}. Give it after y.")
        columns = (
            torch.as_tensor(values[name]).to(y).reshape(len(y), n)
            for name, n in self.widths.items()
        )
        return torch.cat([y, *columns], -1) if self.widths else y

    def joined(self, drawn: dict[str, Tensor]) -> Tensor:
        """The rows of data of simulated pixels."""
        y = drawn["y"]
        columns = [y, *(drawn[PREFIX + name].expand(*y.shape[:-1], -1) for name in self.widths)]
        return torch.cat(columns, -1)[..., 0, :]

    def blank(self, scenes: int, pixels: int, like: Tensor) -> Tensor:
        """Rows of data for pixels that are yet to be drawn."""
        if not self.widths:
            return like.new_zeros(pixels, self.bands)
        rows = torch.randint(len(self.examples), (scenes, pixels), device=like.device)
        return nn.functional.pad(self.examples[rows], (self.bands, 0))


def n_features(start: Start) -> int:
    return 3 * sum(min(x.shape[1], COVARIATE_COMPONENTS) for x in start.covariates.values())


def _whitening(examples: Tensor) -> Tensor:
    """(width, components) to the main components, each with an sd of 1, or 0 if it is constant."""
    centred = (examples - examples.mean(0)).double()
    variance, axes = torch.linalg.eigh(centred.T @ centred / len(centred))
    real = variance > 1e-10 * examples.double().square().mean()
    return (axes * variance.rsqrt().where(real, 0))[:, -COVARIATE_COMPONENTS:].float()
