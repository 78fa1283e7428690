# %% [markdown]
# # What can a cut or tempering do for a wrong model?
#
# Bayes' rule lets every datum speak to every unknown. If one part of the model is wrong, and has
# most of the data, it then overrules the parts that are right.
#
# Our model has two *modules*. A laboratory has measured two spectra, each to within 0.02. An image
# of 400 pixels mixes them, and we give its fractions a flat prior. That prior is wrong: the first
# material covers between 10% and 50% of every pixel. For one pixel the mistake is harmless, since
# its spectrum says far more than the prior does.

# %%
import os

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_value

import pyro_idnet as idn

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
STEPS, DRAWS = (2, 4) if TINY else (1500, 200)
POWERS = [0, 1] if TINY else [0, 0.01, 0.03, 0.1, 0.3, 1]
pyro.set_rng_seed(0)

true_spectra = torch.tensor(idn.simulate.scene(n_endmembers=2, bands=6).spectra.values)
measured, NOISE = torch.normal(true_spectra, 0.02), 0.01


def mixed(share, M):
    return torch.stack([share, 1 - share], -1) @ M


truth = 0.1 + 0.4 * torch.rand(400)
y = torch.normal(mixed(truth, true_spectra), NOISE)

# %% [markdown]
# ## One number from a cut to Bayes
#
# *Tempering* raises the image's likelihood to a power $\eta$ where it speaks to the spectra:
#
# $$p_\eta(M \mid y) \propto p(M \mid \text{laboratory})\, p(y \mid M)^\eta.$$
#
# In Pyro that is `poutine.scale`. At $\eta = 1$ it is Bayes' rule. At $\eta = 0$ it is a *cut*: the
# spectra inform the pixels, and the pixels don't answer. In every case the fractions are then drawn
# from $p(a \mid y, M)$ in full. A pixel has only one unknown, so we sum it out on a grid.

# %%
GRID = (torch.arange(100) + 0.5) / 100


def log_joint(y, M):
    """For each pixel and each fraction of the grid, up to a constant."""
    return -(torch.cdist(y, mixed(GRID, M)) ** 2) / (2 * NOISE**2)


def model(y, power):
    M = pyro.sample("M", dist.Normal(measured, 0.02).to_event(2))
    if power:
        with poutine.scale(scale=power), pyro.plate("pixels", len(y)):
            pyro.factor("y", log_joint(y, M).logsumexp(-1))


def cover(y, power):
    """Draws of the first material's share of the image."""
    with pyro.get_param_store().scope():
        guide = AutoMultivariateNormal(model, init_to_value(values={"M": measured}), 0.01)
        adam = pyro.optim.ClippedAdam({"lr": 0.01, "lrd": 0.997, "clip_norm": torch.inf})
        svi = SVI(model, guide, adam, Trace_ELBO())
        for _ in range(STEPS):
            svi.step(y, power)
        spectra = [guide(y, power)["M"].detach() for _ in range(DRAWS)]
    shares = [GRID[dist.Categorical(logits=log_joint(y, M)).sample()] for M in spectra]
    return torch.stack(shares).mean(1)


def report(axes, y, truth):
    for place, power in enumerate(POWERS):
        low, middle, high = cover(y, power).quantile(torch.tensor([0.05, 0.5, 0.95])).tolist()
        axes.errorbar(place, middle, [[middle - low], [high - middle]], fmt="o", color="C0")
        print(f"With η = {power}, the cover is from {low:.3f} to {high:.3f}.")
    print(f"The truth is {truth.mean():.3f}.")
    axes.axhline(truth.mean(), color="black", linestyle="--")
    axes.set_xticks(range(len(POWERS)), map(str, POWERS))
    axes.set(xlabel="η, from a cut to Bayes", ylabel="cover, with its 90% interval")


figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
report(left, y, truth)
left.set_title("the prior is wrong")

# %% [markdown]
# Bayes' rule is far off, and sure of itself. To make the fractions look flat, the pixels have
# dragged the two spectra in towards themselves, until the cover is near a half. Each pixel's pull
# is tiny, but there are 400 of them against one laboratory. The cut holds the truth. A small $\eta$
# stays near the cut, though its narrower interval may already miss.
#
# ## The price
#
# Now let the flat prior be right.

# %%
even = torch.rand(400)
report(right, torch.normal(mixed(even, true_spectra), NOISE), even)
right.set_title("the prior is right")
figure.savefig("13_wrong_model.png")

# %% [markdown]
# Now Bayes' rule is right, and its interval is a third as wide as the cut's. A cut throws away what
# the image knows of the spectra. It is an insurance, and this is its premium. The package pays it
# only [where its model is known to be wrong](../docs/default.md#cuts-and-tempering).
#
# ## Exercises
#
# 1. Use Bayes' rule on only 12 pixels of the first image. Which $\eta$ does that resemble?
# 2. A cut trusts the laboratory. Make its first spectrum 20% too bright, and unmix the second image
#    with a cut and without.

# %% [markdown]
# ## Solutions
#
# **1.**

# %%
draws = cover(y[:12], 1)
print(f"The cover errs by {draws.mean() - truth[:12].mean():+.3f} ± {draws.std():.3f}.")

# %% [markdown]
# The error is about that of $\eta = 0.03$, which is 12 / 400. Tempering counts the pixels for fewer
# than they are, which is why the package states it as `effective_pixels`.
#
# **2.**

# %%
measured = measured * torch.tensor([[1.2], [1.0]])
image = torch.normal(mixed(even, true_spectra), NOISE)
for power in 0, 1:
    draws = cover(image, power)
    print(f"With η = {power}, the error is {draws.mean() - even.mean():+.3f} ± {draws.std():.3f}.")

# %% [markdown]
# Now the cut is off by over two sds, and Bayes' rule mends the laboratory's mistake. A cut protects
# only against the module that you distrust, so it must point the right way.
