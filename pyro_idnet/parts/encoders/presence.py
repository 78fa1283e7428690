"""The encoder for a prior with exact zeros: q(face | y) q(a | face, y)."""

from collections.abc import Callable
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, silu

from ...thresholds import MIN_WILD_SDS
from ..base import Examples
from ..distributions import choice
from ..presence import face_of
from .residual import ResidualEncoder, squashed

TAIL = MIN_WILD_SDS**2 / 2  # degrees of freedom, so that a wild error counts only by its log


class OnFaces(dist.TorchDistribution):
    """A mixture with a term on each face of the simplex. An abundance's zeros tell its term."""

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = dist.constraints.simplex

    def __init__(self, logits: Tensor, faces: Tensor, within: Callable[[Tensor], Any]) -> None:
        self.logits, self.faces, self.within = logits, faces, within
        super().__init__(logits.shape[:-1], faces.shape[1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "OnFaces":
        return OnFaces(self.logits.expand(*batch_shape, -1), self.faces, self.within)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.within(choice(self.logits, sample_shape)).rsample()  # type: ignore[no-any-return]

    def log_prob(self, value: Tensor) -> Tensor:
        face = face_of(value, self.faces)
        logits = self.logits.expand(*face.shape, -1)
        return logits.gather(-1, face[..., None])[..., 0] + self.within(face).log_prob(value)  # type: ignore[no-any-return]


class PresenceEncoder(ResidualEncoder):
    """The default encoder where the prior has exact zeros. It first weighs the sets of materials.

    The linear stream's errors are about Gaussian, which says how well each set can do without the
    other materials. The network corrects that, and gives a warped Dirichlet within each set.
    """

    faces: Tensor  # (F, P)
    log_shares: Tensor  # (F,) of the faces, under the prior
    first_logits: Tensor
    absent: Tensor  # (F, P, P) the precision of the errors of the materials that each face lacks
    onto: Tensor  # (F, P, P) from the linear stream's abundances to those on the face

    def use_faces(self, faces: Tensor, log_shares: Tensor) -> None:
        (F, P), width = faces.shape, self.width
        self.register_buffer("faces", faces.clone())
        self.register_buffer("log_shares", log_shares.clone())
        self.register_buffer("first_logits", log_shares.clone())
        self.register_buffer("absent", torch.zeros(F, P, P))
        self.register_buffer("onto", torch.zeros(F, P, P))
        self.face_bias, self.face_head = nn.Parameter(torch.zeros(F)), nn.Linear(width, 2 * P + 1)
        self.from_hidden, self.from_face = nn.Linear(width, width), nn.Linear(3 * P, width)
        for parameter in self.face_head.parameters():
            parameter.data *= 0.1

    def warm_start(self, simulate: Callable[[int], Examples]) -> None:
        super().warm_start(simulate)
        identity, lacks = torch.eye(self.faces.shape[1]).to(self.faces), 1 - self.faces
        correlation = self.linear.correlation() + 1e-3 * identity
        pairs = lacks[:, None] * lacks[..., None]
        block = correlation * pairs + identity * self.faces[:, None]
        self.absent.copy_(torch.linalg.inv(block) * pairs)
        self.onto.copy_(identity - self.absent @ correlation)
        widths = ((2 * torch.pi) ** 0.5 * self.linear.error_sd).log()
        self.first_logits.copy_(self.log_shares - block.logdet() / 2 - lacks @ widths)

    def forward(
        self,
        y: Tensor,
        M: Tensor,
        covariate_features: Tensor | None = None,
        missing_variance: Tensor | None = None,
    ) -> OnFaces:
        _, hidden, unit = self._streams(y, M, covariate_features, missing_variance)
        free, P = self.linear(y, M, unit)[1].clamp(-1e3, 1e3), self.faces.shape[1]
        outputs = self.face_head(hidden)
        each, shift, sharpness = outputs[..., :P], outputs[..., P:-1], outputs[..., -1:]
        free = free + shift
        misfit = (free[..., None] * free[..., None, :]).flatten(-2) @ self.absent.flatten(1).T
        on_faces = torch.einsum("...p,fpq->...fq", free, self.onto)
        logits = (
            self.first_logits
            + 3 * (self.face_bias + each @ self.faces.T)
            + (unit / self.linear.error_sd).log() @ self.faces.T
            - TAIL / 2 * (misfit.relu() * sharpness.clamp(-4, 4).exp() / TAIL).log1p()
            + (logsigmoid(1.7 * on_faces) * self.faces).sum(-1)  # about the log of Φ
        )
        shared = self.from_hidden(hidden)

        def within(face: Tensor) -> dist.TorchDistribution:
            present, held = self.faces[face], (free[..., None] * self.onto[face]).sum(-2)
            features = torch.cat([2 * present - 1, squashed(held), (held / 2).tanh()], -1)
            return self._warped(held, silu(shared + self.from_face(features)), unit, present > 0)

        return OnFaces(logits.log_softmax(-1), self.faces, within)
