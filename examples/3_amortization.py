# %% [markdown]
# # What does it cost to let one network infer every pixel?
#
# Example 2 optimised a Dirichlet for one pixel. An amortized guide learns a function from a pixel
# to its posterior, and then needs no optimisation for a new one. Since
# KL(q ‖ p) = log p(y) − ELBO, we can measure how far each guide is from the exact posterior.

# %%
import os
import time

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from torch import nn

import pyro_idnet as idn

TINY = "IDNET_TINY" in os.environ  # set by the tests
STEPS = dict(warmup_steps=5, epochs=1, epoch_steps=5, final_steps=5) if TINY else {}
ROUNDS, ROUND_STEPS = (2, 2) if TINY else (30, 20)
pyro.set_rng_seed(0)

scene = idn.simulate.scene(shape=(32, 32), n_endmembers=3, bands=30, snr_db=20)
flat = idn.parts.DirichletPrior(1.0)
plain = {"illumination": False, "library_gap": False, "shared_error": False}
net = idn.IDNet(prior=flat, device="cpu", **plain, **STEPS)  # where the tensors below are
net.fit(scene.cube[:24], library=scene.spectra.values)
net.parts.requires_grad_(False)
seen, new = torch.tensor(scene.cube.values).flatten(0, 1).split(24 * 32)

# %% [markdown]
# Two guides of one family. `free` keeps a row of a table for each new pixel. `amortized` computes
# that row with a network, which trains on other pixels.

# %%
network = nn.Sequential(
    nn.Linear(30, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 4)
)


def sample_abundances(rows):
    """A row holds three logits for the mean, and the log of the total concentration."""
    concentration = 0.1 + rows[:, :3].softmax(-1) * (3 + rows[:, 3:]).exp()
    with pyro.plate("pixels", len(rows), dim=-2):
        pyro.sample("a", dist.Dirichlet(concentration[:, None]))


def free(y):
    sample_abundances(pyro.param("table", torch.zeros(len(y), 4)))


def amortized(y):
    sample_abundances(pyro.module("network", network)((y - seen.mean(0)) / seen.std()))


# %%
log_evidence = net.log_evidence(new).mean()


def divergence(guide):
    """The mean KL(q ‖ p) of the new pixels, in nats."""
    elbo = Trace_ELBO(num_particles=64, vectorize_particles=True, max_plate_nesting=2)
    return log_evidence + elbo.loss(net.model, guide, new) / len(new)


def train(guide, y, rate):
    elbo = Trace_ELBO(num_particles=4, vectorize_particles=True, max_plate_nesting=2)
    svi = SVI(net.model, guide, pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.997}), elbo)
    curve, seconds = [divergence(guide)], 0
    for _ in range(ROUNDS):
        began = time.perf_counter()
        for _ in range(ROUND_STEPS):
            svi.step(y)
        seconds += time.perf_counter() - began
        curve.append(divergence(guide))
    return curve, seconds


free_curve, free_seconds = train(free, new, rate=0.1)
amortized_curve, training_seconds = train(amortized, seen, rate=0.01)
began = time.perf_counter()
amortized(new)
amortized_seconds = time.perf_counter() - began

# %% [markdown]
# What the table can't remove is the *approximation gap*: the posterior is not a Dirichlet. What
# the network adds to that is the *amortization gap*. The package's own guide is amortized too,
# and has a wider family.

# %%
own = divergence(net.guide)
figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
steps = ROUND_STEPS * torch.arange(ROUNDS + 1)
axes.plot(steps, free_curve, label="a Dirichlet optimised for each new pixel")
axes.plot(steps, amortized_curve, label="a Dirichlet from a network, trained on other pixels")
axes.axhline(own, color="grey", linestyle="--", label="net.guide, as fitted")
axes.set(xlabel="SVI steps", ylabel="KL(q ‖ p) of a new pixel, in nats", ylim=(0, 1))
axes.legend()
figure.savefig("3_amortization.png")

print(
    f"Optimising {len(new)} new pixels takes {free_seconds:.1f} s and leaves a KL of "
    f"{free_curve[-1]:.2f} nats each. After {training_seconds:.1f} s of training, the network "
    f"takes {1000 * amortized_seconds:.1f} ms and leaves {amortized_curve[-1]:.2f}. "
    f"The package's guide leaves {own:.2f}."
)
