# %% [markdown]
# # How close do NUTS and a variational fit come to one pixel's exact posterior?
#
# With three known spectra, a pixel's only latent is its abundance vector `a`, a point in a
# triangle. That is small enough to compute p(a | y) on a grid. Strong noise makes it easy to see.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO

import pyro_idnet as idn

TINY = "IDNET_TINY" in os.environ  # set by the tests
STEPS = dict(warmup_steps=5, epochs=1, epoch_steps=5, final_steps=5) if TINY else {}
DRAWS, SVI_STEPS = (4, 5) if TINY else (600, 600)
pyro.set_rng_seed(0)

scene = idn.simulate.scene(shape=(32, 32), n_endmembers=3, bands=30, snr_db=12)
flat = idn.parts.DirichletPrior(1.0)
plain = {"illumination": False, "library_gap": False, "shared_error": False}
net = idn.IDNet(prior=flat, device="cpu", **plain, **STEPS)  # where the tensors below are
net.fit(scene.cube, library=scene.spectra.values)
net.parts.requires_grad_(False)  # the model stays as it is from here on

pixel = scene.isel(scene.abundance.max("endmember").argmin(...))  # the most evenly mixed
y = torch.tensor(pixel.cube.values)[None]  # (pixels, bands)

# %% [markdown]
# **The grid.** Condition the model on each point, and normalise p(y | a) p(a).

# %%
ticks = (torch.arange(150) + 1 / 3) / 150
pairs = torch.cartesian_prod(ticks, ticks)
pairs = pairs[pairs.sum(1) < 1]
grid = torch.cat([pairs, 1 - pairs.sum(1, keepdim=True)], 1)

on_grid = poutine.condition(net.model, {"a": grid[:, None]})
trace = poutine.trace(on_grid).get_trace(y.expand(len(grid), -1))
trace.compute_log_prob()
exact = (trace.nodes["y"]["log_prob"] + trace.nodes["a"]["log_prob"])[:, 0].softmax(0)

# %% [markdown]
# **NUTS** follows the gradient of the same density, and is exact in the long run.

# %%
chain = MCMC(NUTS(net.model, max_tree_depth=5), DRAWS, DRAWS // 4, disable_progbar=True)
chain.run(y)
draws = {"NUTS": chain.get_samples()["a"].reshape(-1, 3)}

# %% [markdown]
# **Variational inference** picks the Dirichlet with the least KL(q ‖ p), by raising the ELBO.
# A Dirichlet's mean fixes its shape, and one number is left for its size.


# %%
def guide(y):
    log_concentration = pyro.param("log_concentration", torch.ones(3))
    with pyro.plate("pixels", len(y), dim=-2):
        return pyro.sample("a", dist.Dirichlet(log_concentration.exp()))


elbo = Trace_ELBO(num_particles=32, vectorize_particles=True, max_plate_nesting=2)
svi = SVI(net.model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.995}), elbo)
for _ in range(SVI_STEPS):
    svi.step(y)
draws["variational Dirichlet"] = guide(y.expand(DRAWS, -1)).detach()[:, 0]

# %%
corners = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
figure, panels = plt.subplots(1, 3, figsize=(13, 4.8), layout="constrained")
across, up = (grid.numpy() @ corners).T
ranked = exact.sort(descending=True).values
levels = [ranked[ranked.cumsum(0) >= mass][0] for mass in (0.9, 0.5)]
panels[0].tripcolor(across, up, exact, cmap="Blues")
for axes, points in zip(panels[1:], draws.values(), strict=True):
    axes.scatter(*(points.numpy() @ corners).T, s=5, alpha=0.5, linewidths=0)
for axes, title in zip(panels, ["exact, on a grid", *draws], strict=True):
    axes.tricontour(across, up, exact, levels, colors="black", linewidths=0.8)
    axes.plot(*pixel.abundance.values @ corners, "x", color="orangered", markeredgewidth=2)
    axes.fill(*corners.T, fill=False, color="grey")
    for (left, height), name in zip(corners, scene.endmember.values, strict=True):
        axes.text(left, height + (0.02 if height else -0.06), name, ha="center")
    axes.set_title(title, pad=16)
    axes.set_aspect("equal")
    axes.set_axis_off()
figure.supxlabel("The lines hold 50% and 90% of the exact posterior. The cross is the truth.")
figure.savefig("2_one_pixel.png")

# %%
mean = exact @ grid
sd = (exact @ (grid - mean) ** 2).sqrt()
for method, points in draws.items():
    shift, ratio = (points.mean(0) - mean).abs() / sd, points.std(0) / sd
    print(
        f"{method}: the means are within {shift.max():.2f} sd of the exact ones, and the sds are "
        f"{ratio.min():.2f} to {ratio.max():.2f} times as large."
    )
