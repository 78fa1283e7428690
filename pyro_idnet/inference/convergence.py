"""Whether the parameters of a user's parts are still on their way, and longer steps for those that are."""

import torch
from torch import Tensor

from ..parts import Parts
from ..parts.sites import is_shipped
from ..thresholds import MAX_CURVE_PARAMETERS, MAX_PACE, MIN_EPOCH_GAIN, MIN_TRAVEL

GUIDES = "encoder.", "autoguide.pixel."


class Watch:
    """Adam moves a parameter by its rate at most. One that keeps that up has far to go."""

    def __init__(self, parts: Parts) -> None:
        own = [f"{name}." for name, part in parts.named_children() if not is_shipped(type(part))]
        learned = {name: p for name, p in parts.named_parameters() if p.requires_grad}
        learned = {name: p for name, p in learned.items() if not name.startswith(GUIDES)}
        watched = (*own, "autoguide.")
        self.parameters = {name: p for name, p in learned.items() if name.startswith(watched)}
        # On real scenes the shipped parts grow worse with longer training: variability absorbs the
        # mixing, and the noise shrinks past the model's own error. So they keep to the schedule.
        self.scheduled = [p for name, p in learned.items() if name not in self.parameters]
        self.pace = dict.fromkeys(self.parameters, 1.0)
        self.begin()

    def begin(self) -> None:
        self.first = {name: p.detach().clone() for name, p in self.parameters.items()}
        self.last = {name: first.clone() for name, first in self.first.items()}
        self.pull = {name: torch.zeros_like(first) for name, first in self.first.items()}

    def gather(self) -> None:
        """Before a step."""
        for name, parameter in self.parameters.items():
            if parameter.grad is not None:
                self.pull[name] -= parameter.grad
            if self.pace[name] > 1:
                self.last[name].copy_(parameter)

    def lengthen(self) -> None:
        """After it."""
        for name, parameter in self.parameters.items():
            if self.pace[name] > 1:
                parameter.copy_(self.last[name].lerp(parameter, self.pace[name]))

    @torch.no_grad()
    def travelling(self, reach: float, pixels: int) -> list[str]:
        """Those that went far in an epoch of so many pixels, whose rates sum to `reach`."""
        names = []
        for name, parameter in self.parameters.items():
            moved: Tensor = parameter - self.first[name]
            small = moved.numel() <= MAX_CURVE_PARAMETERS  # a network's rate is as it should be
            gains, travel = moved * self.pull[name] / pixels, moved.abs() / (MIN_TRAVEL * reach)
            if gains[travel > 1].sum() > MIN_EPOCH_GAIN:
                names.append(name)
            faster = small and gains[travel > self.pace[name]].sum() > MIN_EPOCH_GAIN
            self.pace[name] = (
                min(2 * self.pace[name], MAX_PACE) if faster else max(self.pace[name] / 2, 1)
            )
        self.begin()
        return names
