# %% [markdown]
# # What does each term of the paper's objective do?
#
#     elbo + λ [supervised + (1 + β) posterior] − τ sparsity − penalties
#
# `elbo` fits the image. The terms under λ fit labelled tuples, made from the purest pixels:
# `supervised` is their bound, from K weighted draws, and `posterior` rewards the guide for finding
# their labels. τ shrinks the concentrations of the guide's Dirichlet. We change one weight at a
# time, and give each fit the same short schedule.

# %%
import os

import matplotlib.pyplot as plt
import pandas as pd

import pyro_idnet as idn
from pyro_idnet import metrics

TINY = "IDNET_TINY" in os.environ  # set by the tests
STEPS = dict(epochs=1, epoch_steps=5) if TINY else dict(epochs=7, tolerance=0)
CHANGES = {
    "the preset": {},  # λ = 1, β = 10, K = 5, τ = 0.005
    "λ = 0": {"lam": 0},
    "β = 0": {"beta": 0},
    "K = 1": {"tuple_draws": 1},
    "τ = 1": {"tau": 1},
    "another seed": {"seed": 1},  # a change that means nothing, for scale
}

scene = idn.simulate.scene("variable", shape=(28, 28), n_endmembers=3, bands=40)
results, scores = {}, {}
for label, change in CHANGES.items():
    net = idn.IDNet(3, preset="paper", **STEPS, **change).fit(scene.cube)
    result = net.unmix(scene.cube, full=True)
    result = result.isel(endmember=metrics.align(scene.abundance, result.abundance))
    results[label] = result
    scores[label] = {
        "abundance NRMSE": metrics.nrmse(scene.abundance, result.abundance),
        "spectra NRMSE": metrics.nrmse(scene.pixel_spectra, result.pixel_spectra),
        "reconstruction NRMSE": metrics.nrmse(scene.cube, result.reconstruction),
        "mean posterior sd": float(result.abundance_sd.mean()),
    }
scores = pd.DataFrame(scores).T

# %% [markdown]
# Above, four terms of the preset's fit, each with its weight. Below, what each change does.
# Compare the sizes of the terms. Adam ignores the scale of a gradient, so where one term dwarfs
# the others, making its weight a few times smaller changes little.

# %%
figure, (above, below) = plt.subplots(2, 4, figsize=(13, 6), layout="constrained")
for axes, term in zip(above, ["elbo", "supervised", "posterior", "sparsity"], strict=True):
    axes.plot(results["the preset"].history.sel(term=term), ".-")
    axes.set(title=term, xlabel="epoch")
for axes, score in zip(below, scores, strict=True):
    axes.barh(scores.index, scores[score])
    axes.axvline(scores[score]["the preset"], color="black", linestyle="--")
    axes.set_title(score)
    axes.invert_yaxis()
figure.savefig("4_objective.png")

print(scores.round(3).to_string())
ratios = scores / scores.loc["the preset"]
for score, ratio in ratios.items():
    most = (ratio - 1).abs().idxmax()
    print(f"The {score} moves most with {most}, to {ratio[most]:.2f} times the preset's.")
