"""How much of each material a region holds."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor
from torch.nn.functional import max_pool2d

from ..data.blocks import Block, blocks_of_all, has_data
from ..data.regions import numbered
from ..fitting.fit import Fit
from ..inference.moments import batch_size
from ..inference.spatial import HALO
from ..posterior import Posterior
from ..posterior.scene import REGION_ERRORS, SceneErrors
from ..thresholds import MIN_OWN_ERROR, RESPONSE_PIXELS
from .labelled import Labelled

FIELDS = 64  # draws of the errors that neighbours share
ASSUMPTION = (
    "The plots are taken to be independent, and to have been chosen at random or by their "
    "spectra alone, from a scene like this one. Errors that the spectra don't show are taken to "
    "be independent from pixel to pixel."
)


class Totals:
    """(regions, P) sums over the pixels of one cube."""

    def __init__(self, posterior: Posterior, n_regions: int) -> None:
        self.posterior, self.errors = posterior, SceneErrors(posterior.parts, REGION_ERRORS)
        self.shape = n_regions, posterior.columns
        self.sums: dict[str, Tensor] = {}

    def add(self, name: str, place: Tensor, values: Tensor) -> None:
        """Add (..., N, P) values to their pixels' regions."""
        if name not in self.sums:
            self.sums[name] = torch.zeros(*values.shape[:-2], *self.shape, dtype=torch.float64)
        self.sums[name].index_add_(-2, place, values.cpu().double())

    def __getitem__(self, name: str) -> Tensor:
        return self.sums.get(name, torch.zeros(self.shape, dtype=torch.float64))

    def gather(
        self, y: Tensor, place: Tensor, weight: Tensor, fields: Tensor, valid: Tensor, own: Tensor
    ) -> None:
        """Pixels in the place −1 only inform their neighbours, which `valid` lays out.

        `own` has the (N, P) labels that the fit was given, or NaN. A label stands for its pixel.
        """
        whole, step = (
            self.posterior.estimate(y, valid.to(y.device)),
            batch_size(self.posterior.parts, loadings=True),
        )
        for rows in (place >= 0).nonzero()[:, 0].split(step):
            at, found = place[rows], whole.rows(rows)
            self.add("size", at, torch.ones_like(found.mean))
            self.add("mapped", at, self.posterior.fractions(found.mean, found.variance))
            is_open = own[rows].isnan()
            self.add("labelled", at, ~is_open)
            self.add("total", at, found.mean.where(is_open, own[rows]))
            self.add("variance", at, is_open * (found.variance + found.averaged))
            self.add("carried", at, carried := is_open * found.carried)
            self.add("averaged", at, is_open * found.averaged)
            self.add("fields", at, fields[rows].T[..., None] * carried.sqrt().cpu())
        for rows in filter(len, weight.nonzero()[:, 0].split(step)):
            loadings = self.posterior.loadings(y[rows], whole.rows(rows), self.errors)
            loadings = (loadings * own[rows].isnan()).cpu()
            self.add("loadings", place[rows], weight[rows, None] * loadings)
            self.add("scene", place[rows], weight[rows, None] * loadings.square().sum(0))

    def loadings(self) -> Tensor:
        """(R, regions, P) of each total, on the errors that the whole scene shares."""
        return (
            self["loadings"].reshape(-1, *self.shape) if "loadings" in self.sums else self[""][None]
        )

    def local_variance(self, shared: float) -> Tensor:
        """The totals' variance without scene-wide errors, of which so much is `shared` nearby."""
        own = (1 - self["scene"] / self["variance"].clamp(min=1e-30)).clamp(min=MIN_OWN_ERROR)
        together = self["fields"].reshape(-1, *self.shape).square().mean(0)
        together = together.where(self["size"] > 1, self["carried"])
        # The spatial prior moves error between neighbours, so a sum gains only along its edge.
        gained = self["averaged"] / self["size"].clamp(min=1).sqrt()
        if self.posterior.surveyed:  # and so what the scene shares is not among what is carried
            return own * self["variance"] + shared * (together - self["carried"]) - gained
        return own * ((1 - shared) * self["variance"] + shared * together - gained)

    def total(self, variance: Tensor) -> Tensor:
        """The totals. Cutting each surveyed pixel off at 0 would inflate rare materials."""
        size = self["size"]
        return size * self.posterior.fractions(self["total"] / size.clamp(min=1), variance)


def area(
    fit: Fit, cube: xr.DataArray, posterior: Posterior, regions: Any, level: float
) -> xr.Dataset:
    """A pixel's own errors average out over a region. Those that it shares with others don't."""
    return with_mapped_totals(fit, cube, posterior, regions, level)[0]


@torch.no_grad()
def with_mapped_totals(
    fit: Fit, cube: xr.DataArray, posterior: Posterior, regions: Any, level: float
) -> tuple[xr.Dataset, np.ndarray]:
    """The areas, and the (regions, K) plain sums of the map."""
    labelled = Labelled.of(fit, posterior.columns)
    labels, totals, local = summed(posterior, cube, regions, labelled)
    variance, size = local + totals.loadings().square().sum(0), totals["size"]
    variance = variance + totals["labelled"] * (labelled.sd**2 if labelled else 0)
    total, pixels = totals.total(variance), size.clamp(min=1)
    lower, upper = posterior.interval(total / pixels, variance / pixels**2, level)
    found = [x[:, posterior.shown] for x in (total, variance.sqrt(), size * lower, size * upper)]
    return table(fit, "area", found, labels, size, level), totals["mapped"][
        :, posterior.shown
    ].numpy()


def table(
    fit: Fit, name: str, found: Sequence[Tensor], labels: np.ndarray, size: Tensor, level: float
) -> xr.Dataset:
    """From an estimate, its sd and the ends of its interval."""
    named = zip(("", "_sd", "_lower", "_upper"), found, strict=True)
    pixels = "region", size[:, 0].long().numpy()
    return xr.Dataset(
        {name + end: (("region", "endmember"), values.numpy()) for end, values in named},
        coords={"region": labels, "endmember": fit.groups.names, "pixels": pixels},
        attrs={"level": level} | ({"assumptions": ASSUMPTION} if fit.parts.survey.on else {}),
    )


def summed(
    posterior: Posterior, cube: xr.DataArray, regions: Any, labelled: Labelled | None
) -> tuple[np.ndarray, Totals, Tensor]:
    """The regions' labels, their totals, and the variances of those without the scene's errors."""
    labels, region = numbered(regions, cube)
    totals, share = Totals(posterior, len(labels)), response_shares(region, len(labels))
    for (block,), place, fields, near in in_regions(posterior, [cube], region):
        valid = torch.as_tensor(has_data(block.values, posterior.parts.bands))
        place, used = place.where(valid, -1), valid & near
        if (place >= 0).any():
            y, weight = (
                posterior.parts.rows(block.values[used.numpy()]),
                sample_weights(place, share),
            )
            own = torch.full((1, posterior.columns), torch.nan).expand(len(y), -1)
            if labelled:
                own = torch.as_tensor(labelled.over(block))[used]
            totals.gather(y, place[used], weight[used], fields[used], used, own.to(y.device))
    return labels, totals, totals.local_variance(posterior.shared(region.shape[1])).clamp(min=0)


def in_regions(
    posterior: Posterior, cubes: Sequence[xr.DataArray], region: np.ndarray
) -> Iterator[tuple[Sequence[Block], Tensor, Tensor, Tensor]]:
    """Each block of the cubes that a region reaches, with three grids.

    They give each pixel's place among the regions or −1, draws of the error that neighbours share,
    and whether the pixel is needed. A few fields should not cost as much as the scene.
    """
    columns, spatial = region.shape[1], posterior.spatial
    smooth = posterior.parts.spatial_prior.errors(torch.randn(columns, FIELDS) for _ in region)
    for read in blocks_of_all(cubes, HALO * spatial, 4 * FIELDS):
        inner, top = read[0].inner, read[0].top
        place = torch.full(read[0].values.shape[:2], -1)
        place[inner] = torch.as_tensor(region[top : top + len(place)][inner])
        fields = torch.zeros(*place.shape, FIELDS)
        fields[inner] = torch.stack(list(islice(smooth, len(place[inner]))))
        if (near := place >= 0).any():
            if spatial:
                near = max_pool2d(near.float()[None], 2 * HALO + 1, 1, HALO)[0] > 0
            yield read, place, fields, near


def response_shares(region: np.ndarray, n_regions: int) -> Tensor:
    """For `sample_weights`."""
    sizes = np.bincount(region.ravel() + 1, minlength=n_regions + 1)
    each = max(min(RESPONSE_PIXELS), max(RESPONSE_PIXELS) / n_regions**0.5)
    return torch.as_tensor(each / sizes.clip(1))


def sample_weights(place: Tensor, share: Tensor) -> Tensor:
    """How many pixels of its region each stands for, in a sample of `share[place + 1]` of them.

    A pixel's response to the scene-wide errors is dear, and a sample shows that of a region.
    """
    stratum = place.flatten() + 1
    counts = stratum.bincount(minlength=len(share))
    taken = (counts * share).ceil().minimum(counts)
    rank = (stratum.double() + torch.rand(len(stratum))).argsort().argsort()
    chosen = (rank < (counts.cumsum(0) - counts + taken)[stratum]) & (stratum > 0)
    return (chosen * (counts / taken)[stratum]).float().view_as(place)
