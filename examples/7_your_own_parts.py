# %% [markdown]
# # Do my own prior and mixing model help?
#
# Each assumption of the model is a *part*, a small class that you can replace. We write three, fit
# with each, and compare the fits on pixels that none has seen. In the scene, light bounces between
# materials, and most pixels hold mainly one of them.
#
# In the shapes below, P counts the materials and L the bands. [Extending](../docs/extending.md)
# lists all the parts and their rules.

# %%
import os

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from torch import nn

import pyro_idnet as idn

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
STEPS = dict(warmup_steps=1, epochs=1, epoch_steps=1, final_steps=2, starts=1) if TINY else {}
SIZE = dict(shape=(8, 8), bands=10) if TINY else dict(shape=(32, 32), bands=60)

# %% [markdown]
# ## A prior
#
# A prior says which abundances are likely before a pixel is seen. Its `forward` gives a
# distribution over fractions that sum to 1. `setup` runs once before training, and the
# `nn.Parameter`s that it makes are learned from the whole image.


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
# ## A mixing function
#
# A mixing function takes (..., 1, P) abundances and (..., P, L) spectra to a (..., 1, L) pixel.
# Linear mixing is `a @ M`. Light that meets two materials is dimmed by both, which adds the product
# of their spectra for each pair. This is called *bilinear* mixing, and we guess its gain $g$ to be
# a half:
#
# $$x = \sum_k a_k m_k + g \sum_{j<k} a_j a_k \, m_j \odot m_k.$$


# %%
class DoubleBounce(idn.parts.Mixing):
    """Adds half of the light that has met two different materials."""

    def forward(self, a, M):
        pairs = ((a @ M) ** 2 - a**2 @ M**2) / 2
        return a @ M + 0.5 * pairs


# %% [markdown]
# ## A scene-wide latent
#
# A *latent* is an unknown that gets a prior and a posterior. This one takes the place of the
# guessed half. Inside `idn.scene_wide()` it has one value for all pixels, and it gets a guide
# automatically.


# %%
class UnknownBounce(idn.parts.Mixing):
    """One gain for the whole scene, with a posterior of its own."""

    def forward(self, a, M):
        with idn.scene_wide():
            gain = pyro.sample("gain", dist.Normal(a.new_tensor([0.5]), 0.5).to_event(1))
        pairs = ((a @ M) ** 2 - a**2 @ M**2) / 2
        return a @ M + gain * pairs


# %% [markdown]
# ## The comparison
#
# Each fit changes one thing in the one before it. All are given the true spectra, so that they
# differ in these parts alone. They see every other row of the image, and `idn.compare` scores them
# on the rest by the *log evidence* $\log p(y)$, which is high where a model expected the pixel. It
# needs no ground truth. `difference` is the gap to the best fit, and `se` is the standard error of
# that gap.

# %%
scene = idn.simulate.scene("bilinear", n_endmembers=3, **SIZE)
seen, held_out = scene.cube[::2], scene.cube[1:2] if TINY else scene.cube[1::2]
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

# %% [markdown]
# The left panel is what you could compute on a real image, and the middle one is what you care
# about. Here they rank the fits alike, but they measure different things: the prior gains about as
# much evidence as either change of mixing, and hardly improves the abundances. A flexible model can
# even predict pixels well from wrong abundances. [The modeler's loop](../docs/workflow.md) adds the
# other checks that a new part deserves.
#
# ## Exercises
#
# 1. Change the scene's kind to `"linear"`. Which fit is preferred now, and where does the posterior
#    of the gain go?
# 2. Make the gain an `nn.Parameter` in place of a latent. What do you lose?
# 3. Print the learned concentrations of `OneDominates`, from
#    `nets["own prior, linear"].parts.prior`. Does the wrong mixing function bend the prior?

# %% [markdown]
# ## Solutions
#
# **1.**

# %%
linear = idn.simulate.scene("linear", n_endmembers=3, **SIZE)
refits = {
    name: idn.IDNet(**choices[name], **STEPS).fit(linear.cube[::2], library=linear.spectra.values)
    for name in ("own prior, linear", "own prior, unknown bounce")
}
print(idn.compare(refits, linear.cube[1:2] if TINY else linear.cube[1::2]).round(2).to_string())
gain = refits["own prior, unknown bounce"].posterior(linear.cube[:1, :1]).posterior["gain"]
print(f"The gain is {gain.mean():.2f} ± {gain.std():.2f}.")

# %% [markdown]
# The two predict equally well, so the simpler is preferred. The gain goes to about 0, which makes
# the second model the first.
#
# **2.**


# %%
class LearnedBounce(idn.parts.Mixing):
    def setup(self, start):
        super().setup(start)
        self.gain = nn.Parameter(torch.tensor(0.5))

    def forward(self, a, M):
        return a @ M + self.gain * ((a @ M) ** 2 - a**2 @ M**2) / 2


net = idn.IDNet(prior=OneDominates(), mixing=LearnedBounce(), **STEPS)
net.fit(seen, library=scene.spectra.values)
print(f"The gain is {net.parts.mixing.gain.item():.2f}.")

# %% [markdown]
# The estimate is the same, but it has no interval, and its error reaches no other interval either.
# Here so many pixels pin the gain down that little is lost. With few pixels, or for an area, it
# would matter.
#
# **3.**

# %%
for name in "own prior, linear", "own prior, unknown bounce":
    concentration = 0.1 + nets[name].parts.prior.log_concentration.detach().exp()
    print(name, concentration.cpu().numpy().round(2), sep="\n")

# %% [markdown]
# Hardly. The concentrations differ by about a tenth, and each Dirichlet leans about as far. The
# wrong mixing costs the abundances some accuracy, but leaves their overall pattern, which is all
# that the prior learns.
