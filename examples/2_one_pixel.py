# %% [markdown]
# # How close do NUTS and a variational fit come to one pixel's exact posterior?
#
# Bayes' rule gives the *posterior* of a pixel's abundances $a$ from its spectrum $y$:
#
# $$p(a \mid y) \propto p(y \mid a)\, p(a).$$
#
# The *likelihood* $p(y \mid a)$ says how well a mixture explains the spectrum, and the *prior*
# $p(a)$ here takes all mixtures as equally likely. With three known spectra, $a$ is a point in a
# triangle whose corners are the pure materials. That is small enough to compute the posterior
# exactly, and so to see what two approximate methods get wrong.
#
# We choose a hard pixel. It holds vegetation and two soils that look almost alike, so its spectrum
# tells how much soil there is, but hardly which.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from matplotlib.tri import Triangulation
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal

import pyro_idnet as idn

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
STEPS = dict(warmup_steps=1, epochs=1, epoch_steps=1, final_steps=2, starts=1) if TINY else {}
DRAWS, SVI_STEPS, TICKS = (2, 2, 60) if TINY else (600, 600, 200)
pyro.set_rng_seed(0)

vegetation, soil, concrete = idn.simulate.scene(n_endmembers=3, bands=30).spectra.values
spectra = np.stack([vegetation, soil, 0.9 * soil + 0.1 * concrete])
names, truth = ["vegetation", "dark soil", "pale soil"], np.array([0.4, 0.3, 0.3])
rng = np.random.default_rng(1)
abundances = np.vstack([truth, rng.dirichlet(np.ones(3), 63 if TINY else 999)])
pixels = rng.normal(abundances @ spectra, 0.015).astype(np.float32)

flat = idn.parts.DirichletPrior(1.0)
plain = {"illumination": False, "library_gap": False, "shared_error": False, "nonlinear": False}
net = idn.IDNet(prior=flat, device="cpu", **plain, **STEPS)  # where the tensors below are
net.fit(pixels, library=spectra)  # learns the size of the noise
net.parts.requires_grad_(False)  # the model stays as it is from here on
y = torch.tensor(pixels[:1])  # (pixels, bands)

# %% [markdown]
# ## The exact answer
#
# `net.model` is a Pyro program. We fix its variable `a` at each point of a fine grid, read off
# $\log p(y \mid a) + \log p(a)$, and normalise. The work grows exponentially with the number of
# unknowns, so real models need something else.

# %%
cells = torch.cartesian_prod(torch.arange(TICKS), torch.arange(TICKS))
cells = cells[cells.sum(1) < TICKS]
pairs = (cells + 1 / 3) / TICKS
grid = torch.cat([pairs, 1 - pairs.sum(1, keepdim=True)], 1)

on_grid = poutine.condition(net.model, {"a": grid[:, None]})
trace = poutine.trace(on_grid).get_trace(y.expand(len(grid), -1))
trace.compute_log_prob()
exact = (trace.nodes["y"]["log_prob"] + trace.nodes["a"]["log_prob"])[:, 0].softmax(0)

# %% [markdown]
# ## Sampling
#
# NUTS, the No-U-Turn Sampler, follows the gradient of the same density to make a chain of random
# draws. In the long run they have exactly the posterior's distribution, but each one costs many
# runs of the model.

# %%
chain = MCMC(NUTS(net.model, max_tree_depth=5), DRAWS, DRAWS // 4, disable_progbar=True)
chain.run(y)
draws = {"NUTS": chain.get_samples()["a"].reshape(-1, 3)}

# %% [markdown]
# ## Variational inference
#
# Variational inference chooses a family of simple distributions $q(a)$, which Pyro calls a *guide*,
# and searches it for the member closest to the posterior. It does so by raising the *evidence lower
# bound*,
#
# $$\text{ELBO} = \mathbb{E}_q[\log p(y, a) - \log q(a)] = \log p(y) - \text{KL}(q \,\|\, p),$$
#
# where the Kullback–Leibler divergence KL is 0 if $q$ is the posterior, and positive otherwise.
# `SVI` climbs the ELBO by stochastic gradient steps.
#
# We try two families. The *Dirichlet* is the usual distribution for fractions. Its mean fixes its
# shape, and one number is left for its size. The *logistic normal* is a Gaussian mapped into the
# triangle, and its covariance lets it stretch in any direction.


# %%
def dirichlet(y):
    log_concentration = pyro.param("log_concentration", torch.ones(3))
    with pyro.plate("pixels", len(y), dim=-2):
        return {"a": pyro.sample("a", dist.Dirichlet(log_concentration.exp()))}


def fitted_draws(model, guide, y):
    guide(y)  # an automatic guide takes its shapes from its first call
    elbo = Trace_ELBO(num_particles=32, vectorize_particles=True, max_plate_nesting=2)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.995}), elbo)
    for _ in range(SVI_STEPS):
        svi.step(y)
    with torch.no_grad(), pyro.plate("draws", DRAWS, dim=-3):
        return guide(y)["a"].reshape(-1, 3)


guides = {"Dirichlet guide": dirichlet, "logistic-normal guide": AutoMultivariateNormal(net.model)}
draws |= {name: fitted_draws(net.model, guide, y) for name, guide in guides.items()}

# %%
corners = np.array([[0.5, 0.75**0.5], [0, 0], [1, 0]])
figure, panels = plt.subplots(2, 2, figsize=(10, 8.6), layout="constrained")
mesh = Triangulation(*(grid.numpy() @ corners).T, Triangulation(*cells.numpy().T).triangles)
ranked = exact.sort(descending=True).values
level = ranked[ranked.cumsum(0) >= 0.9][0]
panels[0, 0].tripcolor(mesh, exact, cmap="Blues")
for axes, points in zip(panels.flat[1:], draws.values(), strict=True):
    axes.scatter(*(points.numpy() @ corners).T, s=6, alpha=0.5, linewidths=0)
for axes, title in zip(panels.flat, ["exact, on a grid", *draws], strict=True):
    axes.tricontour(mesh, exact, [level], colors="black", linewidths=0.8)
    axes.plot(*truth @ corners, "x", color="orangered", markeredgewidth=2)
    axes.fill(*corners.T, fill=False, color="grey")
    for (left, height), name in zip(corners, names, strict=True):
        axes.text(left, height + (0.02 if height else -0.05), name, ha="center")
    axes.set(title=title, aspect="equal", ylim=(-0.1, 0.93))
    axes.set_axis_off()
figure.supxlabel("The black line holds 90% of the exact posterior. The cross is the truth.")
figure.savefig("2_one_pixel.png")

sd = (exact @ (grid - exact @ grid) ** 2).sqrt()
for method, points in draws.items():
    green, dark, _ = points.std(0) / sd
    print(f"{method}: the sd is {dark:.2f} of the exact for dark soil, {green:.2f} for vegetation.")

# %% [markdown]
# The exact posterior is a ridge, along which one soil trades against the other. NUTS fills it. The
# Dirichlet can't be long and thin, so it must either spill over the ridge's sides or cover a small
# part of it. KL punishes $q$ heavily for being where the posterior is not, and lightly for missing
# where it is. So the Dirichlet shrinks, and is far too sure of which soil it sees. More steps would
# not help, but a better family does: the logistic normal fills this ridge too.
#
# The paper's guide for $a$ is a Dirichlet. This is why the package's default uses a [warped
# one](../docs/default.md#guide), which can hold correlations.
#
# ## Exercises
#
# 1. Make the pale soil pure `concrete`. Predict the shape of the posterior, and then check whether
#    the Dirichlet is still too narrow.
# 2. Put vegetation last. The posterior is the same, but the logistic normal now fits it badly. Pyro
#    maps it into the triangle one material at a time. Why does the order matter?
# 3. How wide is the package's own guide? Its draws are
#    `net.posterior(pixels[:1]).posterior["abundance"]`.

# %% [markdown]
# ## Solutions
#
# **1.**


# %%
def sd_ratio(spectra, truth, family):
    """The guide's sd over the exact one, for each material of a noiseless pixel."""
    M = torch.tensor(spectra)
    pixel = torch.tensor(truth, dtype=M.dtype) @ M

    def model(y):
        with pyro.plate("pixels", 1, dim=-2):
            a = pyro.sample("a", dist.Dirichlet(torch.ones(3)))
            pyro.sample("y", dist.Normal(a @ M, 0.015).to_event(1), obs=y)

    exact = dist.Normal(grid @ M, 0.015).log_prob(pixel).sum(1).softmax(0)
    with pyro.get_param_store().scope():
        found = fitted_draws(model, family(model), pixel[None]).std(0)
    return (found / (exact @ (grid - exact @ grid) ** 2).sqrt()).numpy().round(2)


print(sd_ratio(np.stack([vegetation, soil, concrete]), truth, lambda model: dirichlet))

# %% [markdown]
# The ridge shrinks to a small, nearly round spot, which a Dirichlet can cover. Its sds are no
# longer too small.
#
# **2.**

# %%
for order in [0, 1, 2], [1, 2, 0]:
    ratios = sd_ratio(spectra[order], truth[order], AutoMultivariateNormal)
    print(*(f"{names[k]} {ratio:.2f}" for k, ratio in zip(order, ratios, strict=True)), sep=", ")

# %% [markdown]
# The map takes the first material's share, and then the second's share of the rest. With vegetation
# first, the ridge runs along one coordinate, and stays straight. With vegetation last it is curved
# in those coordinates, and a Gaussian covers only about half of it.
#
# **3.**

# %%
ours = net.posterior(pixels[:1], predictive=False).posterior["abundance"].values.reshape(-1, 3)
print((ours.std(0) / sd.numpy()).round(2))

# %% [markdown]
# The package's guide finds nearly the whole length of the ridge, where the plain Dirichlet found a
# sixth. It is too wide across the ridge, which is the safer mistake.
