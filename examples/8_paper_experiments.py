# %% [markdown]
# # How does the method do on scenes like the paper's?
#
# The paper tests ID-Net on two simulated data cubes. DC1 mixes three materials bilinearly, as in
# lesson 7. In DC2, five materials vary from pixel to pixel, as in lesson 5. We simulate smaller
# scenes of both kinds with made-up spectra, so the figures are not those of its table. [The
# benchmark](../docs/benchmarks.md) has larger scenes, several seeds and other methods.

# %%
import os

import matplotlib.pyplot as plt
import pandas as pd

import pyro_idnet as idn
from pyro_idnet import metrics

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
STEPS = dict(warmup_steps=1, epochs=1, epoch_steps=1, final_steps=2, starts=1) if TINY else {}
SIZE = dict(shape=(8, 8), bands=12) if TINY else dict(shape=(28, 28), bands=40)

scenes = {
    "DC1": idn.simulate.scene("bilinear", n_endmembers=3, **SIZE),
    "DC2": idn.simulate.scene("variable", n_endmembers=2 if TINY else 5, **SIZE),
}
# The authors tuned four weights for each scene. The preset has those of DC2.
WEIGHTS = {"DC1": dict(lam=10, tau=0, encoder_penalty=1e4, decoder_penalty=1e-3), "DC2": {}}

# %% [markdown]
# ## Four fits
#
# The paper's method starts from vertex component analysis (VCA), which picks the most extreme
# pixels as the materials. The pixels most like each one form its *bundle*. Where spectra vary, VCA
# often misses a material, and the method can't recover from that. So on DC2 we help it, and pick
# its bundles around the true spectra. The default gets no help.
#
# The scores are the paper's, and lower is better. NRMSE is the root mean square error over the root
# mean square of the truth, for the abundances (A), each pixel's spectra (M) and the reconstructed
# image (Y). SAM is the angle between the true and the estimated spectra, in radians, summed over
# the materials.

# %%
maps, scores, nets = {}, {}, {}
for name, scene in scenes.items():
    maps[name] = {"truth": scene.abundance}
    for preset, weights in {"paper": WEIGHTS[name], "default": {}}.items():
        net = idn.IDNet(scene.sizes["endmember"], preset=preset, **weights, **STEPS)
        nets[name, preset] = net
        around = scene.spectra.values if (name, preset) == ("DC2", "paper") else None
        result = net.fit(scene.cube, around=around).unmix(scene.cube, full=True)
        result = result.isel(endmember=metrics.align(scene.abundance, result.abundance))
        maps[name][preset] = result.abundance
        scores[name, preset] = {
            "NRMSE_A": metrics.nrmse(scene.abundance, result.abundance),
            "NRMSE_M": metrics.nrmse(scene.pixel_spectra, result.pixel_spectra),
            "SAM_M": metrics.sam(scene.pixel_spectra, result.pixel_spectra),
            "NRMSE_Y": metrics.nrmse(scene.cube, result.reconstruction),
        }
scores = pd.DataFrame(scores).T
print(scores.round(3).to_string())

# %% [markdown]
# A low NRMSE_Y says only that the pixels are reproduced, which wrong abundances can do too. So look
# at the maps.

# %%
figure = plt.figure(figsize=(14, 5.6), layout="constrained")
for half, name in zip(figure.subfigures(1, 2, width_ratios=[3, 5]), scenes, strict=True):
    materials = scenes[name].endmember.values
    grid = half.subplots(3, len(materials), subplot_kw={"xticks": [], "yticks": []})
    half.suptitle(f"like {name}: abundances from 0 (dark) to 1 (yellow)")
    for row, (label, abundance) in zip(grid, maps[name].items(), strict=True):
        row[0].set_ylabel(label)
        for index, axes in enumerate(row):
            axes.imshow(abundance[..., index], vmin=0, vmax=1)
            axes.set_title(materials[index] if label == "truth" else "")
    error = scores.loc[name, "NRMSE_A"]
    print(
        f"On the scene like {name}, the abundance error is {error['paper']:.3f} with the paper's "
        f"preset and {error['default']:.3f} with the default."
    )
figure.savefig("8_paper_experiments.png")

# %% [markdown]
# On the scene like DC1, both presets recover the maps, and the eye can hardly tell them apart.
# Varying spectra are much harder. The paper's preset takes some changes of look for changes of
# mixture, which shows as speckle. The default has less speckle, but its purest patches come out a
# little too mixed.
#
# ## Exercises
#
# 1. Take the help away on DC2, by setting `around` to `None`, and try a few seeds. How often is a
#    material lost, and does NRMSE_Y warn you?
# 2. Fit DC1 with the weights of DC2. How much did the tuning buy, and could you have tuned without
#    the truth?
# 3. Pass `spatial=True` to `unmix`, which lets neighbouring pixels inform each other. On which
#    scene does it help the default more, and why?

# %% [markdown]
# ## Solutions
#
# **1.**


# %%
def errors(net, scene, **how):
    """NRMSE_A and NRMSE_Y."""
    result = net.unmix(scene.cube, full=True, **how)
    found = result.abundance.isel(endmember=metrics.align(scene.abundance, result.abundance))
    return metrics.nrmse(scene.abundance, found), metrics.nrmse(scene.cube, result.reconstruction)


scene = scenes["DC2"]
for seed in range(1 if TINY else 3):
    net = idn.IDNet(scene.sizes["endmember"], preset="paper", seed=seed, **STEPS).fit(scene.cube)
    print("NRMSE_A is {:.3f}, and NRMSE_Y is {:.3f}.".format(*errors(net, scene)))

# %% [markdown]
# Every seed does worse than the helped fit, and some far worse, as a lost material would make them.
# NRMSE_Y rises too, but only a little. Without a better fit to set beside it, it would give no
# warning.
#
# **2.**

# %%
net = idn.IDNet(3, preset="paper", **STEPS).fit(scenes["DC1"].cube)
print("NRMSE_A is {:.3f}, and NRMSE_Y is {:.3f}.".format(*errors(net, scenes["DC1"])))

# %% [markdown]
# On this scene the tuning bought nothing. It could not have been done without the truth either,
# since NRMSE_Y hardly tells the two fits apart.
#
# **3.**

# %%
for name, scene in scenes.items():
    before = scores.NRMSE_A[name, "default"]
    after, _ = errors(nets[name, "default"], scene, spatial=True)
    print(f"On the scene like {name}, neighbours take NRMSE_A from {before:.3f} to {after:.3f}.")

# %% [markdown]
# It helps on DC2. There each pixel's spectra vary by themselves, so neighbours make different
# errors about nearly the same abundances. On DC1 little error is left to average away.
