# %% [markdown]
# # Are the error bars honest?
#
# A 90% interval should hold the truth nine times in ten. On a simulated scene we can count. This
# one has spectra that vary from pixel to pixel, and was not drawn from either model.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pyro_idnet as idn
from pyro_idnet import metrics

TINY = "IDNET_TINY" in os.environ  # set by the tests
STEPS = dict(warmup_steps=5, epochs=1, epoch_steps=5, final_steps=5) if TINY else {}
LEVELS = [0.5, 0.9] if TINY else [0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99]

scene = idn.simulate.scene("variable", shape=(32, 32), n_endmembers=3, bands=60)
truth = scene.abundance.values
nets = {name: idn.IDNet(3, preset=name, **STEPS).fit(scene.cube) for name in ("paper", "default")}

# %% [markdown]
# Coverage alone can be bought with width. The interval score adds a penalty for each miss to the
# width, so that only intervals that are both honest and sharp score low.

# %%
figure, (curves, *panels) = plt.subplots(1, 3, figsize=(13, 4.4), layout="constrained")
shown = np.random.default_rng(0).choice(truth.size, 120, replace=False)
for axes, (name, net) in zip(panels, nets.items(), strict=True):
    result = net.unmix(scene.cube)
    order = metrics.align(truth, result.abundance)
    bounds = {}
    for level in LEVELS:
        found = net.unmix(scene.cube, level=level).isel(endmember=order)
        bounds[level] = found.abundance_lower.values, found.abundance_upper.values
    coverage = {level: metrics.coverage(truth, *bounds[level]) for level in LEVELS}
    curves.plot(LEVELS, list(coverage.values()), "o-", label=name)

    true, lower, upper = (values.ravel()[shown] for values in (truth, *bounds[0.9]))
    held = (lower <= true) & (true <= upper)
    axes.vlines(true, lower, upper, np.where(held, "grey", "crimson"))
    axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
    axes.set(title=f"{name}: 90% intervals, red where they miss", xlabel="true abundance")
    print(
        f"With the {name} preset, 90% intervals hold the truth {coverage[0.9]:.0%} of the time, "
        f"and their interval score is {metrics.interval_score(truth, *bounds[0.9]):.2f}."
    )
curves.axline((0, 0), slope=1, color="black", linestyle="--", label="honest")
curves.set(xlabel="level of the interval", ylabel="share that hold the truth")
curves.legend()
figure.savefig("6_calibration.png")
