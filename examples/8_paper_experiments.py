# %% [markdown]
# # How does the method do on scenes like the paper's?
#
# The paper's DC1 mixes three materials bilinearly, and in its DC2 five materials vary from pixel
# to pixel. We simulate smaller scenes of both kinds with made-up spectra, so the figures are not
# those of its table. `docs/benchmarks.md` has the benchmark.

# %%
import os

import matplotlib.pyplot as plt
import pandas as pd

import pyro_idnet as idn
from pyro_idnet import metrics

TINY = "IDNET_TINY" in os.environ  # set by the tests
STEPS = dict(warmup_steps=5, epochs=1, epoch_steps=5, final_steps=5) if TINY else {}

scenes = {
    "DC1": idn.simulate.scene("bilinear", shape=(28, 28), n_endmembers=3, bands=40),
    "DC2": idn.simulate.scene("variable", shape=(28, 28), n_endmembers=5, bands=40),
}
# The authors tuned four weights for each scene. The preset has those of DC2.
WEIGHTS = {"DC1": dict(lam=10, tau=0, encoder_penalty=1e4, decoder_penalty=1e-3), "DC2": {}}

# %% [markdown]
# Where spectra vary, VCA often misses a material, and the paper's method can't recover from that.
# So on DC2 we help it, and pick its bundles around the true spectra. The default gets no help.

# %%
maps, scores = {}, {}
for name, scene in scenes.items():
    maps[name] = {"truth": scene.abundance}
    for preset, weights in {"paper": WEIGHTS[name], "default": {}}.items():
        net = idn.IDNet(scene.sizes["endmember"], preset=preset, **weights, **STEPS)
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
# A low NRMSE_Y says only that the pixels are reproduced, which wrong abundances can do too.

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
