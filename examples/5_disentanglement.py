# %% [markdown]
# # Can a material change its look without changing its abundance?
#
# Each material has a latent code z, which a decoder turns into its spectrum in one pixel. If the
# model has disentangled *what it looks like* from *how much there is*, then a walk through one
# material's codes should leave the inferred abundance where it was.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import nnls

import pyro_idnet as idn

TINY = "IDNET_TINY" in os.environ  # set by the tests
STEPS = dict(warmup_steps=5, epochs=1, epoch_steps=5, final_steps=5) if TINY else {}

scene = idn.simulate.scene("variable", shape=(32, 32), n_endmembers=3, bands=60)
net = idn.IDNet(3, latent_dim=3, device="cpu", **STEPS).fit(scene.cube)  # as the tensors below
result = net.unmix(scene.cube)
vegetation = idn.metrics.align(scene.abundance, result.abundance)[0]

# %% [markdown]
# Move vegetation's code from −2 to 2 prior sds along one dimension at a time, decode it, and mix
# a pixel that is always half vegetation. Then unmix those pixels again: with the model, and with
# least squares on the mean spectra, which knows nothing of codes.

# %%
walk = torch.linspace(-2, 2, 9)
a = torch.full((1, 3), 0.25)
a[0, vegetation] = 0.5

figure, panels = plt.subplots(2, 3, figsize=(12, 6.5), sharey="row", layout="constrained")
drift = {"ID-Net": [], "least squares": []}
for dimension, (above, below) in enumerate(panels.T):
    z = torch.zeros(len(walk), 3, 3)  # (pixel, endmember, code)
    z[:, vegetation, dimension] = walk
    with torch.no_grad():
        M = net.parts.endmembers(z)
        pixels = net.parts.mixing(a, M)[:, 0].numpy()
    found = net.unmix(pixels).isel(x=0, endmember=vegetation)
    weights = np.array([nnls(result.spectra.values.T, pixel)[0] for pixel in pixels])
    plain = weights[:, vegetation] / weights.sum(1)
    drift["ID-Net"].append(np.ptp(found.abundance.values))
    drift["least squares"].append(np.ptp(plain))

    above.set_prop_cycle(color=plt.cm.coolwarm(np.linspace(0, 1, len(walk))))
    above.plot(scene.wavelength, M[:, vegetation].T)
    above.set(title=f"z{dimension + 1} from −2 (blue) to 2 (red)", xlabel="wavelength (nm)")
    below.plot(walk, found.abundance, label="ID-Net, with its 90% interval")
    below.fill_between(walk, found.abundance_lower, found.abundance_upper, alpha=0.2)
    below.plot(walk, plain, label="least squares")
    below.axhline(0.5, color="black", linestyle="--", label="truth")
    below.set_xlabel(f"z{dimension + 1}")
panels[0, 0].set_ylabel("reflectance of vegetation")
panels[1, 0].set_ylabel("abundance of vegetation")
figure.legend(*below.get_legend_handles_labels(), loc="outside lower center", ncols=3)
figure.savefig("5_disentanglement.png")

# %% [markdown]
# Some drift can't be avoided: where a change of look resembles a change of mixture, one pixel
# can't tell them apart. The interval should then be wide enough to allow for it. These pixels come
# from the model's own decoder, which is the best case. Example 6 scores it on others.

# %%
for method, spans in drift.items():
    listed = ", ".join(f"{span:.3f}" for span in spans)
    print(f"Along the three walks, the abundance from {method} drifts by {listed}.")
