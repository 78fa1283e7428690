# %% [markdown]
# # How much of this farmland is green, and how sure can we be?
#
# A hyperspectral image, or *cube*, holds a whole spectrum for each pixel: its brightness in many
# narrow *bands* of wavelength. A pixel of farmland covers several materials, so its spectrum is a
# mixture of theirs. *Unmixing* finds the materials' spectra, called *endmembers*, and each pixel's
# fractions of them, called *abundances*. This lesson unmixes a real image, and reads the error
# bars.
#
# The AVIRIS sensor imaged Indian Pines, Indiana, in June 1992 (Baumgardner, Biehl and Landgrebe
# 2015, doi:10.4231/R7RX991C, CC BY 3.0). The `tensorly` package ships the scene. We give the fit
# nothing but the number of materials.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

import pyro_idnet as idn

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
STEPS = dict(warmup_steps=1, epochs=1, epoch_steps=1, final_steps=2, starts=1) if TINY else {}
INFRARED, RED, GREEN = 45, 28, 17  # bands

cube = np.asarray(load_indian_pines().tensor)  # (rows, columns, bands), in the sensor's units
cube = cube[::18, ::18, :48] if TINY else cube
net = idn.IDNet(3, **STEPS).fit(cube)
result = net.unmix(cube)
print(*net.notes, *idn.verdict(result), sep="\n")

# %% [markdown]
# The notes say what the fit decided, and the *verdict* lists its checks. Cautions are usual on a
# real scene, which never holds just three materials.
#
# ## The map and its error bars
#
# The materials come without names. Leaves are bright in the near infrared and dark in the red, so
# the spectrum with the highest ratio of the two is the green one.
#
# The answer for a pixel is a *posterior*: a probability distribution over its abundances, given its
# spectrum. The result holds its mean, its standard deviation (sd), and an interval that has 90% of
# its probability.

# %%
greenness = result.spectra.isel(band=INFRARED) / result.spectra.isel(band=RED)
green = result.sel(endmember=greenness.idxmax())
row = len(cube) * 3 // 5

figure, axes = plt.subplot_mosaic("abc;ddd", figsize=(12, 7), layout="constrained")
colours = cube[..., [INFRARED, RED, GREEN]]
axes["a"].imshow((colours - colours.min((0, 1))) / np.ptp(colours, axis=(0, 1)))
axes["a"].axhline(row, color="white", linestyle="--")
axes["a"].set_title("false colour: leaves are red")
figure.colorbar(axes["b"].imshow(green.abundance, vmin=0, vmax=1))
axes["b"].set_title("green abundance")
figure.colorbar(axes["c"].imshow(green.abundance_sd, "magma", vmin=0))
axes["c"].set_title("its posterior sd")
line = green.isel(y=row)
axes["d"].plot(line.abundance, label="mean")
axes["d"].fill_between(line.x, line.abundance_lower, line.abundance_upper, alpha=0.3, label="90%")
axes["d"].set(title="along the dashed line", xlabel="column", ylabel="green abundance")
axes["d"].legend()
figure.savefig("1_real_scene.png")

# %% [markdown]
# The green abundance follows the red of the picture. Its sd differs from place to place, and the
# lower panel shows what that means along one row: a difference between two pixels is worth
# believing when it is large beside the shaded interval.
#
# ## From pixels to an area
#
# Each pixel's own error averages out over a field. The error of the spectra doesn't, since all
# pixels share it, and `net.area` counts both. Neither covers a wrong number of materials.

# %%
area = net.area(cube).sel(endmember=green.endmember).squeeze()
share = area / area.pixels
width = (green.abundance_upper - green.abundance_lower).median()
print(
    f"The green material makes up {share.area:.1%} of the scene (90% interval "
    f"{share.area_lower:.1%} to {share.area_upper:.1%}); the median pixel's interval is "
    f"{100 * width:.0f} points wide."
)

# %% [markdown]
# Nothing here was checked on the ground. [The tutorial](../docs/tutorial.md) tests a map of this
# scene against a survey.
#
# ## Exercises
#
# 1. Suppose that the pixels' errors were independent. Compute the sd of the green share from
#    `green.abundance_sd`, and compare it with `share.area_sd`. Why is yours smaller?
# 2. Fit 4 materials. Does the green share stay inside the interval above? What does
#    that say about what an interval covers?
# 3. Map `result.unexplained`, which marks the pixels that the model could not have made. What lies
#    there in the picture?

# %% [markdown]
# ## Solutions
#
# **1.**

# %%
independent = np.sqrt((green.abundance_sd**2).sum()) / green.abundance.size
print(f"Independent errors would give an sd of {independent:.2%}. It is {share.area_sd:.2%}.")

# %% [markdown]
# The true sd is many times larger. An error in the green spectrum moves all the pixels the same
# way, so it doesn't shrink with their number.
#
# **2.**

# %%
four = idn.IDNet(4, **STEPS).fit(cube).unmix(cube)
ratios = four.spectra.isel(band=INFRARED) / four.spectra.isel(band=RED)
for ratio, mean in sorted(zip(ratios.values, four.abundance.mean(["y", "x"]).values, strict=True)):
    print(f"A material that is {ratio:.1f} times brighter in the infrared covers {mean:.1%}.")

# %% [markdown]
# The greenest material keeps about the same share, well inside the interval, and the rest of the
# scene is divided anew. That was not promised: an interval covers the doubt within one model, and
# says nothing of another number of materials.
#
# **3.**

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4.6), layout="constrained")
left.imshow(axes["a"].images[0].get_array())
right.imshow(result.unexplained, "gray_r")
right.set_title(f"unexplained: {result.unexplained.mean():.1%} of the pixels")
figure.savefig("1_real_scene_unexplained.png")

# %% [markdown]
# Only a few pixels are marked, most of them near the road at the top. The check finds what is rare
# and strange. A missing material that is common gets shared among the others, and leaves no mark.
