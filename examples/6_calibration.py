# %% [markdown]
# # Are the error bars honest?
#
# A 90% interval should hold the truth nine times in ten. The share of intervals that do is their
# *coverage*, and they are *calibrated* if it matches their level. Bayes' rule promises that only if
# the model is right and the inference is exact, and neither ever is. So we count, on a simulated
# scene whose truth we know.
#
# We compare the two *presets*: the method as the paper gives it, and the package's default. The
# scene has spectra that vary from pixel to pixel, and was not drawn from either one's model.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pyro_idnet as idn
from pyro_idnet import metrics

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
STEPS = dict(warmup_steps=1, epochs=1, epoch_steps=1, final_steps=2, starts=1) if TINY else {}
SIZE = dict(shape=(8, 8), bands=12) if TINY else dict(shape=(32, 32), bands=60)
LEVELS = [0.9] if TINY else [0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99]

scene = idn.simulate.scene("variable", n_endmembers=3, **SIZE)
truth = scene.abundance.values
nets = {name: idn.IDNet(3, preset=name, **STEPS).fit(scene.cube) for name in ("paper", "default")}

# %% [markdown]
# ## Coverage, and its price
#
# Coverage alone can be bought with width, since the interval from 0 to 1 never misses. The
# *interval score* charges for both. For a 90% interval from $l$ to $u$ and a truth $a$, it is
#
# $$(u - l) + 20 \max(l - a,\ 0,\ a - u),$$
#
# the width plus 20 times the miss. Only intervals that are both honest and narrow score low.
#
# A fit finds the materials in any order, so `metrics.align` first matches them to the true ones.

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

# %% [markdown]
# On the left, a curve below the diagonal is overconfident, and one above it is too cautious. The
# other panels show 120 of the intervals, each at its true abundance, so an interval holds the truth
# if it crosses the diagonal.
#
# The paper's preset is far too sure of itself on this scene. The default errs a little on the
# cautious side, and its much lower score shows that it did not get there by width alone.
#
# ## Exercises
#
# 1. Compute the coverage of true abundances below 0.01, and of the others, apart. Where does each
#    preset miss? Then pass `edge=0.005` to `metrics.coverage`, which lets a bound that close to 0
#    count as 0.
# 2. Widen the paper's intervals about their middles until they hold the truth 90% of the time. Is
#    their interval score then as good as the default's?
# 3. Plot `result.calibration`, the coverage on pixels simulated from the fit itself. Why can it
#    look good while the coverage above is poor?
