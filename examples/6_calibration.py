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
orders, results = {}, {}
for axes, (name, net) in zip(panels, nets.items(), strict=True):
    result = net.unmix(scene.cube)
    order = orders[name] = metrics.align(truth, result.abundance)
    results[name] = result.isel(endmember=order)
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
# ## Is the guide to blame, or the model?
#
# `refine=True` takes each pixel from the guide's answer towards the model's own posterior. Whatever
# that mends was the guide's fault. We try it on the scene, and on pixels that the paper's fitted
# model has made itself, for which the model is right by construction.

# %%
paper = nets["paper"]
made = paper.simulate(2 if TINY else 128)
order = np.argsort(orders["paper"])
some = np.s_[:1, :2] if TINY else np.s_[::2, ::4]  # refining this preset is slow
cases = {
    "the scene": (scene.cube[some], truth[some][..., order]),
    "its own pixels": (made.y.values, made.abundance.values[:, None]),
}
for name, (cube, true) in cases.items():
    for refine in False, True:
        found = paper.unmix(cube, refine=refine)
        held = metrics.coverage(true, found.abundance_lower.values, found.abundance_upper.values)
        print(f"On {name}, with refine={refine}, the coverage is {held:.0%}.")

# %% [markdown]
# On its own pixels the guide covers about two thirds, and refining brings that to 90%. So the guide
# is too narrow, and refining mends it. On the scene, refining gains nothing, and the intervals
# still miss over half of the time. All of that is left to the model: its exact posterior is sure of
# the wrong answer. Lesson 10 finds one cause, which is that the codes learn almost none of the
# materials' variety.
#
# ## Exercises
#
# 1. Compute the coverage of true abundances below 0.01, and of the others, apart. Where does each
#    preset miss? Then pass `edge=0.005` to `metrics.coverage`, which lets a bound that close to 0
#    count as 0.
# 2. Widen the paper's intervals about their middles until they hold the truth 90% of the time. Is
#    their interval score then as good as the default's?
# 3. Print `result.calibration`, the coverage on pixels simulated from the fit itself. Why can it
#    look good while the coverage above is poor?

# %% [markdown]
# ## Solutions
#
# **1.**

# %%
for name, result in results.items():
    ends = np.stack([truth, result.abundance_lower, result.abundance_upper])
    small, others = ends[:, truth < 0.01], ends[:, truth >= 0.01]
    print(
        f"{name}: {metrics.coverage(*others):.0%} of the others, {metrics.coverage(*small):.0%} of "
        f"the small ones, and {metrics.coverage(*small, edge=0.005):.0%} with the edge."
    )

# %% [markdown]
# The paper's preset misses both kinds. A Dirichlet's interval never reaches 0, so the edge wins
# back some of the small ones, but not enough. The default covers both.
#
# **2.**

# %%
lower, upper = results["paper"].abundance_lower.values, results["paper"].abundance_upper.values
middle, half = (upper + lower) / 2, (upper - lower) / 2
factor = np.quantile(abs(truth - middle) / half, 0.9)
wide = np.clip([middle - factor * half, middle + factor * half], 0, 1)
print(f"Made {factor:.1f} times as wide, they score {metrics.interval_score(truth, *wide):.2f}.")

# %% [markdown]
# Their score falls by over half, and is still about three times the default's. Width can make
# intervals honest, but it can't move them to the right place.
#
# **3.**

# %%
for name, result in results.items():
    print(name, result.calibration.to_series().round(2).to_dict())

# %% [markdown]
# Both look better than on the scene, or as good. Those pixels come from the fit itself, so the
# check tests only whether the guide inverts the model. It can't see that the model is wrong.
