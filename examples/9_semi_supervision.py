# %% [markdown]
# # What do a few labelled pixels buy?
#
# A *label* is a known answer for one pixel. *Semi-supervised* learning fits a model to a few
# labelled pixels and many unlabelled ones together. This lesson shows the paper's way of using
# labels, and then the default's.
#
# We need a scene where the image alone is not enough. In this one the spectra vary, and no pixel
# holds more than 70% of any material. A method that takes the purest pixels for pure ones will
# stretch every abundance, and nothing in the image can tell it so.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch
from pyro import poutine

import pyro_idnet as idn
from pyro_idnet import metrics

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
STEPS = dict(warmup_steps=1, epochs=1, epoch_steps=1, final_steps=2, starts=1) if TINY else {}
SIZE = dict(shape=(8, 8), bands=12) if TINY else dict(shape=(28, 28), bands=40)
torch.manual_seed(0)

scene = idn.simulate.scene("variable", n_endmembers=3, **SIZE)
truth = 0.15 + 0.55 * scene.abundance
rng = np.random.default_rng(0)
cube = rng.normal((truth * scene.pixel_spectra).sum("endmember"), 0.01).astype(np.float32)
rank = rng.permutation(cube[..., 0].size).reshape(cube.shape[:2])  # the order of labelling
labelled, unlabelled = rank < 20, rank >= 20

# %% [markdown]
# ## The paper's tuples
#
# The paper's label is a *tuple* $(y, a, M)$: a pixel, its abundances and its materials' spectra.
# Such labels are rarely to be had, so the paper makes its own. It takes the purest pixels as the
# spectra $M$, and labels each as wholly one material. That is *self-supervision*. We fit once in
# that way, and once with 20 true tuples in their place.

# %%
tuples = cube[labelled], truth.values[labelled], scene.pixel_spectra.values[labelled]
paper = dict(preset="paper", device="cpu", **STEPS)  # where the tensors below are
nets = {
    "paper, its own tuples": idn.IDNet(3, **paper).fit(cube),
    "paper, 20 true tuples": idn.IDNet(3, **paper).fit(cube, tuples=tuples),
}

# %% [markdown]
# ## How a tuple enters the objective
#
# A tuple leaves only the codes $Z$ of lesson 5 unknown. Its ELBO needs draws from
# $q(Z \mid y, a, M)$, but the guide runs the other way: it draws $Z$ from $y$, then $M$, and then
# $a$. *Importance sampling* bridges that. We draw $K$ codes $Z_j$ from $q(Z \mid y)$, and weight
# each by how likely it makes the labels, $\omega_j = q(a, M \mid Z_j, y)$. The two terms of lesson
# 4 are then
#
# $$\text{supervised} = \sum_j \frac{\omega_j}{\sum_i \omega_i}
# \log \frac{p(y, a, M, Z_j)}{q(a, M, Z_j \mid y)},$$
#
# $$\text{posterior} = \frac{1}{K} \sum_j \log \omega_j.$$
#
# In Pyro, a label is a `condition` on the same model and guide that fit the image. Here are both
# terms by hand, for one set of draws and without [their weights](../docs/model.md#objective).

# %%
K, net = 5, nets["paper, 20 true tuples"]
y, a, M = (torch.tensor(values) for values in tuples)
given = {"a": a[:, None], "M": M}


def log_densities(trace):
    """For each variable of a run, its log density in each tuple."""
    trace.compute_log_prob()
    return {
        name: trace.nodes[name]["log_prob"].sum(-1)
        for name in ("z", "M", "a", "y")
        if name in trace
    }


log_omega, log_ratio = torch.zeros(2, K, len(y))
with torch.no_grad():
    for j in range(K):
        guided = poutine.trace(poutine.condition(net.guide, given)).get_trace(y)
        model = poutine.condition(net.model, given | {"z": guided.nodes["z"]["value"]})
        log_q, log_p = log_densities(guided), log_densities(poutine.trace(model).get_trace(y))
        log_omega[j] = log_q["a"] + log_q["M"]
        log_ratio[j] = sum(log_p.values()) - sum(log_q.values())

weights = log_omega.softmax(0)
print(
    f"For the mean tuple, supervised is {(weights * log_ratio).sum(0).mean():.0f} and posterior is "
    f"{log_omega.mean():.0f}.\nIts {K} weighted draws are worth "
    f"{(1 / weights.square().sum(0)).mean():.1f} unweighted ones."
)

# %% [markdown]
# ## The default's labels
#
# A field plot gives a pixel's fractions, but not its materials' spectra, and often by another
# measure, such as weight. So the default doesn't train the mixing model on labels. It fits the
# image as usual, and then learns from the labels [how its map errs](../docs/labels.md#the-model),
# and by how much. The labels are an array with NaN wherever the answer is unknown.

# %%
nets["default, no labels"] = idn.IDNet(3, **STEPS).fit(cube)
for count in [5] if TINY else [5, 20]:
    labels = truth.where(rank[..., None] < count)
    net = idn.IDNet(label_folds=0, **STEPS)  # no cross-validation, since we have the truth
    nets[f"default, {count} labels"] = net.fit(cube, labels=labels)

# %% [markdown]
# ## What they bought
#
# We score every fit on the pixels that none was given a label for.

# %%
figure, panels = plt.subplot_mosaic("abw;cde", figsize=(12, 8), layout="constrained")
true = truth.values[unlabelled]
for key, (name, net) in zip("abcde", nets.items(), strict=False):
    result = net.unmix(cube)
    result = result.isel(endmember=metrics.align(truth, result.abundance))
    mean, lower, upper = (
        result[f"abundance{end}"].values[unlabelled] for end in ("", "_lower", "_upper")
    )
    error, coverage = metrics.nrmse(true, mean), metrics.coverage(true, lower, upper)
    print(f"{name}: the NRMSE is {error:.2f}, and 90% intervals hold {coverage:.0%} of the truth.")
    panels[key].scatter(true, mean, s=4, alpha=0.3, linewidths=0)
    panels[key].axline((0, 0), slope=1, color="black", linewidth=0.8)
    panels[key].set(title=f"{name}\nNRMSE {error:.2f}, coverage {coverage:.0%}")
    panels[key].set(xlabel="true abundance", ylabel="estimate", xlim=(0, 1), ylim=(0, 1))

ordered = weights.sort(0, descending=True).values
for share, top in zip(ordered, ordered.cumsum(0), strict=True):
    panels["w"].bar(range(1, len(y) + 1), share, bottom=top - share)
panels["w"].set(title=f"importance weights of\neach tuple's {K} draws", xlabel="tuple")
panels["w"].set_xticks([1, 5, 10, 15, 20])
figure.savefig("9_semi_supervision.png")

# %% [markdown]
# Without true labels, both presets stretch the abundances, as the steep clouds on the left show,
# and their intervals give no warning. Self-supervision can't help, since its labels are the very
# assumption that is wrong.
#
# Twenty true tuples put the paper's fit on the diagonal and halve its error, but its intervals stay
# too narrow. The importance weights are nearly equal: each of the five codes explains a tuple's
# spectra about as well as the others. So the weighting does little here, which agrees with lesson
# 4, where $K = 1$ changed nothing. [Lesson 11](11_three_terms.py) shows why.
#
# For the default, five labels remove the stretch, and fifteen more leave the error about where it
# was. What they buy is a better idea of its size, so that the coverage comes down from too cautious
# to near 90%. Five were enough because this scene's mistake is one simple stretch. Real mistakes
# are less tidy, and [labels buy less on measured data](../docs/benchmarks.md#labels).
#
# ## Exercises
#
# 1. Print `log_q["a"]` and `log_q["M"]` for each draw. One of them is the same for all draws.
#    Which, and why does it cancel from the weights?
# 2. Label the 20 pixels that hold the most vegetation, in place of random ones. What happens to the
#    error of the other pixels, and to the coverage?
# 3. Pass `label_feedback=True` to the default, so that its labels also enter the paper's two terms,
#    with $M$ unknown like $Z$. Does that buy anything more?

# %% [markdown]
# ## Solutions
#
# **1.**

# %%
paper_net = nets["paper, 20 true tuples"]
with torch.no_grad():
    for _ in range(K):
        log_q = log_densities(poutine.trace(poutine.condition(paper_net.guide, given)).get_trace(y))
        print(f"log q(a) is {log_q['a'][0]:.3f}, and log q(M) is {log_q['M'][0]:.3f}.")

# %% [markdown]
# The term for $a$ is the same, because $q(a \mid y, M)$ sees the codes only through $M$, which the
# tuple gives. A factor that all the draws share cancels when the weights are normalised.
#
# **2.**


# %%
def score(chosen, **settings):
    net = idn.IDNet(label_folds=0, **settings, **STEPS)
    result = net.fit(cube, labels=truth.where(chosen[..., None])).unmix(cube)
    result = result.isel(endmember=metrics.align(truth, result.abundance))
    true = truth.values[~chosen]
    mean, *ends = (result[f"abundance{end}"].values[~chosen] for end in ("", "_lower", "_upper"))
    error, coverage = metrics.nrmse(true, mean), metrics.coverage(true, *ends)
    print(f"The NRMSE is {error:.2f}, and 90% intervals hold {coverage:.0%} of the truth.")


greenness = truth.sel(endmember="vegetation").values
score(greenness >= np.sort(greenness, axis=None)[-20])

# %% [markdown]
# The error is now larger than with no labels at all, and the intervals miss too often. These labels
# all lie at one end of the stretch, where an offset explains them as well, and the fit must guess
# at every other pixel. Spread your plots over the range that you want to map.
#
# **3.**

# %%
score(labelled, label_feedback=True)

# %% [markdown]
# No. The correction has already taken out the stretch, so the terms have nothing left to teach.
