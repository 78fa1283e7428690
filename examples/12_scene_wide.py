# %% [markdown]
# # How sure is an area, when all its pixels share their spectra?
#
# A material's *area* is the sum of its fractions. Each pixel's own error averages out of that sum.
# But all pixels are unmixed with the same spectra, which the image itself must give. Move one
# spectrum outwards and every fraction of that material shrinks, while the pixels are reproduced as
# well as before. So the spectra and the fractions are tightly correlated in the posterior.
#
# We compute the same areas under one model in three ways. The scene is small enough for NUTS to
# sample all of it.

# %%
import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value

import pyro_idnet as idn

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
STEPS = dict(warmup_steps=1, epochs=1, epoch_steps=1, final_steps=2, starts=1) if TINY else {}
SIDE, SVI_STEPS, DRAWS, WARMUP = (4, 2, 8, 8) if TINY else (12, 1500, 200, 150)
pyro.set_rng_seed(0)

scene = idn.simulate.scene(shape=(SIDE, SIDE), n_endmembers=3, bands=12)
net = idn.IDNet(3, illumination=False, nonlinear=False, device="cpu", **STEPS).fit(scene.cube)
net.parts.requires_grad_(False)  # the model stays as it is from here on
order = idn.metrics.align(scene.abundance, net.unmix(scene.cube).abundance)
y = torch.tensor(scene.cube.values).flatten(0, 1)

# %% [markdown]
# ## Mean field
#
# The simplest guide, `AutoNormal`, takes every unknown to be independent of every other. We start
# it at the fit's answer, so that it can't get lost.

# %%
first = poutine.trace(net.guide).get_trace(y)
values = {name: site["value"] for name, site in first.iter_stochastic_nodes()}
mean_field = AutoNormal(net.model, init_loc_fn=init_to_value(values=values), init_scale=0.01)
adam = pyro.optim.ClippedAdam({"lr": 0.02, "lrd": 0.997, "clip_norm": torch.inf})
svi = SVI(net.model, mean_field, adam, Trace_ELBO())
for _ in range(SVI_STEPS):
    svi.step(y)
with torch.no_grad():
    fractions = {"mean field": np.stack([mean_field(y)["a"][:, 0] for _ in range(4 * DRAWS)])}

# %% [markdown]
# ## The package's posterior, and NUTS
#
# The package draws the scene-wide sites first, from a normal distribution whose width allows for
# the fractions to follow them. It then draws each pixel *given* that draw. NUTS samples everything
# together, and is exact in the long run.

# %%
asked = {"sites": ["abundance"], "predictive": False}
traces = {
    "our posterior": net.posterior(scene.cube, 4 * DRAWS, **asked),
    "NUTS": net.posterior(scene.cube, DRAWS, method="nuts", warmup=WARMUP, **asked),
}
for name, trace in traces.items():
    fractions[name] = trace.posterior["abundance"].values.reshape(-1, SIDE**2, 3)
fractions = {name: draws[..., order] for name, draws in fractions.items()}

figure, panels = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for k, axes in enumerate(panels):
    for name, draws in fractions.items():
        axes.hist(draws[..., k].sum(1), 25, density=True, alpha=0.5, label=name)
    axes.axvline(scene.abundance[..., k].sum(), color="black", linestyle="--", label="truth")
    axes.set(title=scene.endmember.values[k], xlabel="area, in pixels", yticks=[])
panels[0].legend()
figure.savefig("12_scene_wide.png")

for name, draws in fractions.items():
    of_pixel, of_area = draws.std(0).mean(), draws.sum(1).std(0).mean()
    print(f"Under {name}, a fraction's sd is {of_pixel:.4f}, and an area's is {of_area:.2f}.")

# %% [markdown]
# For one pixel the three nearly agree, so no map would tell them apart. For an area, mean field is
# about four times too narrow, and can miss the truth. It lets the spectra be uncertain, but not the
# fractions follow them. Our posterior keeps that tie, and comes out near NUTS, a little on the wide
# side.
#
# ## Exercises
#
# 1. Shuffle each pixel's draws from NUTS by themselves, which keeps every pixel's own posterior.
#    What happens to the areas' sds?
# 2. NUTS is our judge, so check it. Compute $\hat R$ and the effective sample size of the areas.

# %% [markdown]
# ## Solutions
#
# **1.**

# %%
shuffled = np.random.default_rng(0).permuted(fractions["NUTS"], axis=0)
print(f"An area's sd is now {shuffled.sum(1).std(0).mean():.2f}.")

# %% [markdown]
# They shrink to about mean field's. Every pixel's own posterior is still exact, so it was the
# correlation between the pixels that made the area uncertain.
#
# **2.**

# %%
areas = traces["NUTS"].posterior["abundance"].sum("pixel").to_dataset()
print("R-hat", az.rhat(areas)["abundance"].values.round(2))
print("effective draws", az.ess(areas)["abundance"].values.round())

# %% [markdown]
# $\hat R$ is near 1, so the chains agree, and a few hundred effective draws give an sd to about 5%.
# That is ample to tell a factor of four.
