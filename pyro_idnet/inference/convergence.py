"""Whether the parts' own parameters are still on their way, and longer steps for those that are."""

import torch
from torch import Tensor

from ..parts import Parts
from ..parts.unknown import Unknown
from ..thresholds import MAX_JOINT_NUMBERS, MIN_GAIN, MIN_TRAVEL

GUIDES = "encoder.", "autoguide.pixel."


class Watch:
    """Adam moves a parameter by its rate at most. One that keeps that up has far to go."""

    def __init__(self, parts: Parts) -> None:
        # Newton's steps take the scene-wide unknowns the rest of their way.
        unknowns = (f"{name}." for name, x in parts.named_modules() if isinstance(x, Unknown))
        others = (*GUIDES, *unknowns)
        learned = ((name, p) for name, p in parts.named_parameters() if p.requires_grad)
        self.parameters = {name: p for name, p in learned if not name.startswith(others)}
        self.pace = dict.fromkeys(self.parameters, 1.0)
        self.begin()

    def begin(self) -> None:
        self.first = {name: p.detach().clone() for name, p in self.parameters.items()}
        self.last = {name: first.clone() for name, first in self.first.items()}
        self.pull = {name: torch.zeros_like(first) for name, first in self.first.items()}

    @torch.no_grad()
    def gather(self) -> None:
        """Before a step."""
        for name, parameter in self.parameters.items():
            if parameter.grad is not None:
                self.pull[name] -= parameter.grad
            if self.pace[name] > 1:
                self.last[name].copy_(parameter)

    @torch.no_grad()
    def lengthen(self) -> None:
        """After it."""
        for name, parameter in self.parameters.items():
            if self.pace[name] > 1:
                parameter.copy_(self.last[name].lerp(parameter, self.pace[name]))

    @torch.no_grad()
    def travelling(self, reach: float, pixels: int) -> list[str]:
        """Parameters that went far in an epoch of so many pixels, whose rates sum to `reach`."""
        names = []
        for name, parameter in self.parameters.items():
            moved: Tensor = parameter - self.first[name]
            small = moved.numel() <= MAX_JOINT_NUMBERS  # a network's rate is as it should be
            gains, travel = moved * self.pull[name] / pixels, moved.abs() / (MIN_TRAVEL * reach)
            if gains[travel > 1].sum() > MIN_GAIN:
                names.append(name)
            faster = small and gains[travel > self.pace[name]].sum() > MIN_GAIN
            self.pace[name] = 2 * self.pace[name] if faster else max(self.pace[name] / 2, 1)
        self.begin()
        return names
