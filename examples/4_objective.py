# %% [markdown]
# # What does each term of the paper's objective do?
#
# The *objective* is the number that training raises. The paper's, which `preset="paper"` selects,
# adds several terms to the ELBO of lesson 2:
#
# $$\text{elbo} + \lambda\,[\,\text{supervised} + (1 + \beta)\,\text{posterior}\,] -
# \tau\,\text{sparsity} - \text{penalties}.$$
#
# - `elbo` rewards the model for explaining the image.
# - `supervised` does the same for labelled *tuples*, which are pixels whose abundances and spectra
#   are given. The paper makes them from the image's purest pixels. The term is estimated from $K$
#   weighted draws, as lesson 9 shows.
# - `posterior` rewards the guide for finding the labels of those tuples.
# - `sparsity` shrinks the parameters of the guide's Dirichlet, to favour pixels of few materials.
# - The penalties keep the nonlinear networks small.
#
# We change one weight at a time, and give each fit the same short schedule. One fit changes only
# the random seed, to show how large a difference chance alone makes. The errors are NRMSEs: the
# root mean square error, divided by the root mean square of the truth.

# %%
import os

import matplotlib.pyplot as plt
import pandas as pd

import pyro_idnet as idn
from pyro_idnet import metrics

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
STEPS = dict(epochs=1, epoch_steps=1, starts=1) if TINY else dict(epochs=7, tolerance=0)
SIZE = dict(shape=(8, 8), bands=12) if TINY else dict(shape=(28, 28), bands=40)
CHANGES = {
    "the preset": {},  # λ = 1, β = 10, K = 5, τ = 0.005
    "λ = 0": {"lam": 0},
    "β = 0": {"beta": 0},
    "K = 1": {"tuple_draws": 1},
    "τ = 1": {"tau": 1},
    "another seed": {"seed": 1},
}

scene = idn.simulate.scene("variable", n_endmembers=3, **SIZE)
results, scores = {}, {}
for label, change in list(CHANGES.items())[: 2 if TINY else None]:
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
print(scores.round(3).to_string())

# %% [markdown]
# The upper row of the picture follows four terms of the preset's fit, each with its weight, by
# *epoch*, or pass over the image. The lower row shows what each change does.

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

ratios = scores / scores.loc["the preset"]
for score, ratio in ratios.items():
    most = (ratio - 1).abs().idxmax()
    print(f"The {score} moves most with {most}, to {ratio[most]:.2f} times the preset's.")

# %% [markdown]
# Without the tuples, at $\lambda = 0$, the pixels are reproduced as well as before, but the
# abundances are about twice as wrong. The image alone doesn't pin them down. A large $\tau$ shrinks
# the Dirichlet's parameters until the guide is vague, and spoils everything.
#
# Changing $\beta$ or $K$ does hardly more than changing the seed. For $\beta$, the sizes of the
# terms in the upper row show why: `posterior` is by far the largest even at an eleventh of its
# weight. The optimiser, Adam, ignores the overall scale of a gradient. So where one term dwarfs the
# others, making its weight a few times smaller changes little. [Lesson 11](11_three_terms.py) finds
# the cases where $\beta$ and $K$ do matter, and shows why $\tau$ can't make a map sparser.
#
# ## Exercises
#
# 1. Run the preset with five seeds. Which of the differences above are larger than their spread?
# 2. Try $\lambda$ = 0.001, 0.01 and 0.1. At what weight does the fit start to differ from the
#    preset's? Explain it from the sizes of the terms.
# 3. Give the fit with $\lambda = 0$ thirty epochs. Do its reconstruction and its abundances improve
#    together?

# %% [markdown]
# ## Solutions
#
# **1.**


# %%
def errors(**change):
    """The NRMSEs of the abundances and of the reconstruction."""
    net = idn.IDNet(3, preset="paper", **STEPS | change).fit(scene.cube)
    result = net.unmix(scene.cube, full=True)
    found = result.abundance.isel(endmember=metrics.align(scene.abundance, result.abundance))
    return metrics.nrmse(scene.abundance, found), metrics.nrmse(scene.cube, result.reconstruction)


print(*(f"{errors(seed=seed)[0]:.3f}" for seed in range(1 if TINY else 5)))

# %% [markdown]
# The seeds differ by about 0.002. The effects of $\lambda$ and $\tau$ are far larger, that of
# $\beta$ is a little larger, and that of $K$ is not.
#
# **2.**

# %%
for lam in [0.01] if TINY else [0.001, 0.01, 0.1]:
    print(f"With λ = {lam}, the abundances' NRMSE is {errors(lam=lam)[0]:.3f}.")

# %% [markdown]
# At 0.1 the fit is still nearly the preset's. The tuples' terms are so much larger than `elbo` that
# they rule until $\lambda$ is about 0.01, and by 0.001 most of their benefit is gone.
#
# **3.**

# %%
for epochs in [1] if TINY else [7, 30]:
    abundances, pixels = errors(lam=0, epochs=epochs)
    print(f"After {epochs} epochs, the two NRMSEs are {abundances:.3f} and {pixels:.3f}.")

# %% [markdown]
# Both improve only a little, and the abundances stay about twice as wrong as the preset's. The fit
# lacks information, and not time.
