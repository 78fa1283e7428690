"""The posterior of the discrepancy's θ, by Laplace's method about its highest mode."""

import numpy as np
import pyro
import torch
from pyro import poutine
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ..parts.autoguide import prior_scale
from ..parts.discrepancy import Discrepancy
from ..parts.sites import Values, conditioned
from ..program import traces
from ..program.labels import Plots, label_model

STEPS, REACH = 40, 5.0  # of L-BFGS at most, and within so many of the prior's sds


class Hyperparameters:
    """θ as a point z on the real line, in sds of its prior from that prior's median."""

    def __init__(self, discrepancy: Discrepancy, pure: Plots, label_sd: float) -> None:
        self.discrepancy, self.pure, self.label_sd = discrepancy, pure, label_sd
        sites = traces.sites(poutine.trace(self._prior).get_trace())
        self.scales = {site["name"]: prior_scale(site) for site in sites}
        self.sizes = [middle.numel() for _, middle, _ in self.scales.values()]
        self.z = torch.zeros(sum(self.sizes), dtype=torch.float64)
        self.starts = [self.z]
        if "rho" in self.scales:  # Labels are often explained well with the physics, and without.
            transform, middle, width = self.scales["rho"]
            none = ((transform.inv(0 * middle) - middle) / width).nan_to_num().clamp(-REACH, REACH)
            other = self.z.clone()
            dict(zip(self.scales, other.split(self.sizes), strict=True))["rho"][:] = none.cpu()
            self.starts.append(other)

    def theta(self, z: Tensor | None = None) -> Values:
        """At the mode, unless a point is given."""
        values = conditioned(self._sites(self.z if z is None else z)[0], self._prior)
        return {k: torch.as_tensor(x).detach().to(self.pure.labels) for k, x in values.items()}

    def fit(self, plots: Plots) -> None:
        """Any plain parameters of a user's own part are fitted too."""
        own: list[Tensor] = [p for p in self.discrepancy.parameters() if p.requires_grad]
        first = parameters_to_vector(own).detach().cpu() if own else self.z[:0]

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            z, rest = torch.tensor(point).split([len(self.z), len(first)])
            if own:
                vector_to_parameters(rest.to(own[0]), own)
            value, slopes = self._energy(z, plots, own)
            return value, slopes.numpy()

        limits = [(-REACH, REACH)] * len(self.z) + [(None, None)] * len(first)
        options = {"maxiter": STEPS, "ftol": 1e-4, "gtol": 0.1}
        starts = (torch.cat([z, first]).numpy() for z in self.starts if limits)
        runs = [minimize(objective, x, jac=True, bounds=limits, options=options) for x in starts]
        if runs:
            best = min(runs, key=lambda run: run.fun).x
            objective(best)
            self.z = torch.tensor(best[: len(self.z)])
            self.starts = [torch.tensor(run.x[: len(self.z)]) for run in runs]

    def draws(self, plots: Plots, pairs: int) -> list[Values]:
        """In opposite pairs about the mode. No direction is wider than its prior."""
        if not pairs or not len(self.z):
            return [self.theta()]
        steps, slope = 0.01 * torch.eye(len(self.z)), self._energy(self.z, plots, [])[1]
        hessian = (
            torch.stack([self._energy(self.z + s, plots, [])[1] - slope for s in steps]) / 0.01
        )
        curvature, axes = torch.linalg.eigh((hessian + hessian.T) / 2)
        normal = torch.randn(pairs, len(self.z), dtype=torch.float64)
        # So few draws would miss their spread along each axis by a quarter.
        moves = (normal / (normal.square().mean(0) * curvature.clamp(min=1)).sqrt()) @ axes.T
        return [self.theta(z) for z in self.z + torch.cat([moves, -moves])]

    def _prior(self) -> Values:
        return self.discrepancy() | self.discrepancy.pure_sample_errors()  # type: ignore[no-any-return]

    def _sites(self, z: Tensor) -> tuple[Values, Tensor]:
        """The sites' values, and the log of the map's Jacobian."""
        values, jacobian = {}, z.new_zeros(())
        for (name, scale), piece in zip(self.scales.items(), z.split(self.sizes), strict=True):
            transform, middle, width = scale
            free = middle + width * piece.view_as(middle).to(middle.device)
            values[name] = transform(free)
            jacobian = jacobian + transform.log_abs_det_jacobian(free, values[name]).sum().cpu()
        return values, jacobian

    @torch.enable_grad()
    @pyro.validation_enabled(False)
    def _energy(self, z: Tensor, plots: Plots, own: list[Tensor]) -> tuple[float, Tensor]:
        """−log p(z, labels), and its slopes in z and in the `own` parameters."""
        values, jacobian = self._sites(z := z.clone().requires_grad_())
        model = poutine.trace(poutine.condition(label_model, values))
        trace = model.get_trace(self.discrepancy, plots, self.pure, self.label_sd)
        energy = -jacobian - torch.as_tensor(trace.log_prob_sum()).cpu()
        slopes = torch.autograd.grad(energy, [z, *own], materialize_grads=True)
        return energy.item(), torch.cat([slope.ravel().cpu().double() for slope in slopes])
