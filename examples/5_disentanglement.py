# %% [markdown]
# # Can a material change its look without changing its abundance?
#
# No two patches of grass have quite the same spectrum. ID-Net allows for this *spectral
# variability* with a *code* $z$: a few numbers for each material in each pixel, with a standard
# normal prior. A *decoder* turns the code into that material's spectrum in that pixel.
#
# The model has *disentangled* the two if the code says only what a material looks like, and the
# abundance only how much there is. We can test that. If we change a material's code and nothing
# else, the inferred abundance should stay where it was.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import nnls

import pyro_idnet as idn

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
STEPS = dict(warmup_steps=1, epochs=1, epoch_steps=1, final_steps=2, starts=1) if TINY else {}
SIZE = dict(shape=(16, 16), bands=20) if TINY else dict(shape=(32, 32), bands=60)

scene = idn.simulate.scene("variable", n_endmembers=3, **SIZE)
net = idn.IDNet(3, latent_dim=3, device="cpu", **STEPS).fit(scene.cube)  # as the tensors below
result = net.unmix(scene.cube)
vegetation = idn.metrics.align(scene.abundance, result.abundance)[0]

# %% [markdown]
# ## A walk through the codes
#
# We move vegetation's code from −2 to 2 along one of its three dimensions at a time, decode it, and
# mix a pixel that is always half vegetation. Then we unmix those pixels again in two ways: with the
# model, and with least squares on the mean spectra, which knows nothing of codes.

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

for method, spans in drift.items():
    listed = ", ".join(f"{span:.3f}" for span in spans)
    print(f"Along the three walks, the abundance from {method} drifts by {listed}.")

# %% [markdown]
# The upper row shows the looks that each dimension gives. In the lower row, perfect disentanglement
# would be a flat line at 0.5. Least squares can explain a new look only by a new mixture, so it
# drifts more.
#
# Some drift can't be avoided: where a change of look resembles a change of mixture, one pixel can't
# tell them apart. The interval should then be wide enough to allow for it. These pixels come from
# the model's own decoder, which is the best case. Lesson 6 scores the model on others.
#
# ## Exercises
#
# 1. Walk from −5 to 5, far outside the prior. Does the truth leave the interval?
# 2. Make the pixel 10% vegetation, and then 90%. How do the drift and the width of the interval
#    change, and why?
# 3. Walk the code of another material, and keep watching vegetation's abundance. Does one
#    material's look leak into another's amount?

# %% [markdown]
# ## Solutions
#
# **1.**


# %%
def walked(steps, share=0.5, material=vegetation):
    """Vegetation's abundance, as each dimension of one material's code takes these steps."""
    a = torch.full((1, 3), (1 - share) / 2)
    a[0, vegetation] = share
    z = torch.zeros(3, len(steps), 3, 3)  # (dimension, step, endmember, code)
    z[:, :, material] = torch.eye(3)[:, None] * steps[:, None]
    with torch.no_grad():
        pixels = net.parts.mixing(a, net.parts.endmembers(z))[..., 0, :].numpy()
    return net.unmix(pixels).isel(endmember=vegetation)


found = walked(torch.arange(-5.0, 6))
held = (found.abundance_lower <= 0.5) & (found.abundance_upper >= 0.5)
for dimension, row in enumerate(held.values, 1):
    print(f"Along z{dimension}, the interval misses at {np.arange(-5, 6)[~row].tolist()}.")

# %% [markdown]
# It never does. The drift stays smaller than the interval even this far out, since most of a change
# of look here lies in directions that no mixture can imitate. A look that the decoder can't make at
# all would be a harder test.
#
# **2.**

# %%
for share in 0.1, 0.5, 0.9:
    found = walked(walk, share)
    span, width = np.ptp(found.abundance.values, 1), found.abundance_upper - found.abundance_lower
    print(f"At {share:.0%}, the largest drift is {span.max():.3f}, the width {width.mean():.3f}.")

# %% [markdown]
# Both are largest at a half. With little vegetation, its look hardly changes the pixel. Near 0 or 1
# there is also less room to err, since fractions are bounded.
#
# **3.**

# %%
for material in np.delete(range(3), vegetation):
    span = np.ptp(walked(walk, material=material).abundance.values, 1)
    print(f"The code of material {material} moves vegetation by up to {span.max():.3f}.")

# %% [markdown]
# Yes, and by about as much as vegetation's own look does. Fractions sum to 1, so whatever one
# material is wrongly given, the others must lose.
