# %% [markdown]
# # Do my own prior and mixing model help?
#
# We write three parts, fit with each, and compare the fits on pixels that none has seen. In the
# scene, light bounces between materials, and most pixels hold mainly one of them.

# %%
import os

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from torch import nn

import pyro_idnet as idn

TINY = "IDNET_TINY" in os.environ  # set by the tests
STEPS = dict(warmup_steps=5, epochs=1, epoch_steps=5, final_steps=5) if TINY else {}

# %% [markdown]
# **A prior** gives a distribution on the simplex. Its `nn.Parameter`s are learned.


# %%
class OneDominates(idn.parts.Prior):
    """A mixture of Dirichlets, each leaning to one material."""

    def setup(self, start):
        super().setup(start)
        self.logits = nn.Parameter(torch.zeros(self.n_endmembers))
        self.log_concentration = nn.Parameter((0.35 + 2 * torch.eye(self.n_endmembers)).log())

    def forward(self):
        leanings = dist.Dirichlet(0.1 + self.log_concentration.exp())
        return dist.MixtureSameFamily(dist.Categorical(logits=self.logits), leanings)


# %% [markdown]
# **A mixing function** takes (..., 1, P) abundances and (..., P, L) spectra to a (..., 1, L) pixel.


# %%
class DoubleBounce(idn.parts.Mixing):
    """Adds half of the light that has met two different materials."""

    def forward(self, a, M):
        pairs = ((a @ M) ** 2 - a**2 @ M**2) / 2
        return a @ M + 0.5 * pairs


# %% [markdown]
# **A scene-wide latent** takes the place of that guessed half. It gets a guide automatically.


# %%
class UnknownBounce(idn.parts.Mixing):
    """One gain for the whole scene, with a posterior of its own."""

    def forward(self, a, M):
        with idn.scene_wide():
            gain = pyro.sample("gain", dist.Normal(a.new_tensor([0.5]), 0.5).to_event(1))
        pairs = ((a @ M) ** 2 - a**2 @ M**2) / 2
        return a @ M + gain * pairs


# %% [markdown]
# Each fit changes one thing in the one before it. All are given the true spectra, so that they
# differ in these parts alone.

# %%
scene = idn.simulate.scene("bilinear", shape=(32, 32), n_endmembers=3, bands=60)
seen, held_out = scene.cube[::2], scene.cube[1::16] if TINY else scene.cube[1::2]
flat = idn.parts.DirichletPrior(1.0)
choices = {
    "flat prior, linear": dict(prior=flat, mixing=idn.parts.LinearMixing()),
    "own prior, linear": dict(prior=OneDominates(), mixing=idn.parts.LinearMixing()),
    "own prior, half bounce": dict(prior=OneDominates(), mixing=DoubleBounce()),
    "own prior, unknown bounce": dict(prior=OneDominates(), mixing=UnknownBounce()),
}
nets = {
    name: idn.IDNet(**parts, **STEPS).fit(seen, library=scene.spectra.values)
    for name, parts in choices.items()
}
table = idn.compare(nets, held_out)
print(table.round(2).to_string())

# %%
gain = nets["own prior, unknown bounce"].posterior(held_out[:1, :1]).posterior["gain"]
errors = [idn.metrics.nrmse(scene.abundance, n.unmix(scene.cube).abundance) for n in nets.values()]
rows = table.loc[list(nets)]

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.5), layout="constrained")
left.errorbar(rows["difference"], rows.index, xerr=2 * rows["se"], fmt="o")
left.set_xlabel("held-out log p(y) less the best's, ± 2 se")
left.invert_yaxis()
middle.sharey(left)
middle.barh(rows.index, errors)
middle.set_xlabel("abundance NRMSE, which needs the truth")
middle.tick_params(labelleft=False)
right.hist(gain.values.ravel(), 30)
right.axvline(1, color="black", linestyle="--", label="truth")
right.set(xlabel="posterior of the gain", yticks=[])
right.legend()
figure.savefig("7_your_own_parts.png")

lead = table["log_evidence"].iloc[0] - table["log_evidence"]["flat prior, linear"]
print(
    f"The comparison prefers '{table.index[0]}', by {lead:.1f} nats a pixel over the first fit. "
    f"The gain is {gain.mean():.2f} ± {gain.std():.2f}, and the scene was made with 1."
)
