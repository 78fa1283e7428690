# %% [markdown]
# # What does it cost to let one network infer every pixel?
#
# Lesson 2 optimised a guide for one pixel, and an image has millions. An *amortized* guide is a
# neural network that maps any pixel $y$ to the parameters of its $q(a \mid y)$. It is trained once,
# and a new pixel then needs no optimisation.
#
# The price is accuracy. We measure it by the KL divergence from the guide to the exact posterior,
# in *nats*, the unit of natural logarithms. It has two parts:
#
# - The *approximation gap* is the KL of the best member of the guide's family. It is there because
#   the posterior is not in the family.
# - The *amortization gap* is what the network adds, because it doesn't output that best member.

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

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
STEPS = dict(warmup_steps=1, epochs=1, epoch_steps=1, final_steps=2, starts=1) if TINY else {}
SIDE, ROUNDS, ROUND_STEPS = (8, 1, 1) if TINY else (32, 30, 20)
pyro.set_rng_seed(0)

scene = idn.simulate.scene(shape=(SIDE, SIDE), n_endmembers=3, bands=30, snr_db=20)
seen, new = torch.tensor(scene.cube.values).flatten(0, 1).split(SIDE**2 * 3 // 4)
flat = idn.parts.DirichletPrior(1.0)
plain = {"illumination": False, "library_gap": False, "shared_error": False, "nonlinear": False}
net = idn.IDNet(prior=flat, device="cpu", **plain, **STEPS)  # where the tensors below are
net.fit(seen.numpy(), library=scene.spectra.values)
net.parts.requires_grad_(False)  # the model stays as it is from here on

# %% [markdown]
# ## Two guides of one family
#
# Both give each pixel a Dirichlet. `free` keeps its parameters in a table, with a row for each new
# pixel, so it can reach the best Dirichlet for each. An amortized guide computes that row with a
# network, which trains on other pixels.


# %%
def sample_abundances(rows):
    """A row holds three logits for the mean, and the log of the total concentration."""
    concentration = 0.1 + rows[:, :3].softmax(-1) * (3 + rows[:, 3:]).exp()
    with pyro.plate("pixels", len(rows), dim=-2):
        pyro.sample("a", dist.Dirichlet(concentration[:, None]))


def free(y):
    sample_abundances(pyro.param("table", torch.zeros(len(y), 4)))


def amortized(name, network=None):
    layers = nn.Linear(30, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 4)
    network = network or nn.Sequential(*layers)
    return lambda y: sample_abundances(pyro.module(name, network)((y - seen.mean(0)) / seen.std()))


# %% [markdown]
# ## Measuring the gaps
#
# Since $\text{KL}(q \,\|\, p) = \log p(y) - \text{ELBO}$, we need the *evidence* $p(y)$ of each new
# pixel, which `net.log_evidence` estimates. Pyro's loss is minus the ELBO. We train the table on
# the new pixels themselves, and three networks on more and more other pixels.

# %%
log_evidence = net.log_evidence(new).mean()


def divergence(guide, y=new, log_evidence=log_evidence):
    """The mean KL(q ‖ p) of some pixels, in nats."""
    elbo = Trace_ELBO(num_particles=64, vectorize_particles=True, max_plate_nesting=2)
    return log_evidence + elbo.loss(net.model, guide, y) / len(y)


def train(guide, y, rate):
    """The divergence at the start, and after each round of steps on the pixels y."""
    elbo = Trace_ELBO(num_particles=4, vectorize_particles=True, max_plate_nesting=2)
    svi = SVI(net.model, guide, pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.997}), elbo)
    curve = [divergence(guide)]
    for _ in range(ROUNDS):
        for _ in range(ROUND_STEPS):
            svi.step(y)
        curve.append(divergence(guide))
    return curve


free_curve = train(free, new, rate=0.1)
networks = {
    size: amortized(f"network {size}") for size in (len(seen) // 16, len(seen) // 4, len(seen))
}
curves = {size: train(guide, seen[:size], rate=0.01) for size, guide in networks.items()}

# %%
best, steps = free_curve[-1], ROUND_STEPS * torch.arange(ROUNDS + 1)
gaps = {size: curve[-1] - best for size, curve in curves.items()}
middle = len(seen) // 4

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.6), layout="constrained")
left.plot(steps, curves[middle], "k", label=f"a network, trained on {middle} other pixels")
left.plot(steps, free_curve, "k--", label="a table, optimised for each new pixel")
left.axhspan(best, best + gaps[middle], color="C1", alpha=0.6)
left.axhspan(0, best, color="C0", alpha=0.6)
left.set(xlabel="SVI steps", ylabel="KL(q ‖ p) of a new pixel, in nats", title="during training")
left.set_ylim(0, 2 * (best + gaps[middle]))
left.legend()

labels = ["table", *(f"network,\n{size} pixels" for size in gaps)]
right.bar(labels, best, color="C0", alpha=0.6, label="approximation gap")
bars = right.bar(labels[1:], list(gaps.values()), bottom=best, color="C1", alpha=0.6)
bars.set_label("amortization gap")
right.bar_label(bars, [f"+{gap:.2f}" for gap in gaps.values()])
right.set(ylabel="nats", title="at the end")
right.legend()
figure.savefig("3_amortization.png")

began = time.perf_counter()
networks[len(seen)](new)
print(
    f"After {steps[-1]} steps on these {len(new)} pixels, the table leaves {best:.2f} nats.\n"
    f"The best network needs {1000 * (time.perf_counter() - began):.1f} ms, and adds "
    f"{gaps[len(seen)]:.2f}.\nThe package's own guide leaves {divergence(net.guide):.2f} in all."
)

# %% [markdown]
# On the left, the table settles on top of the blue band, which no Dirichlet can enter. The network
# stops higher, and the orange band between them is the amortization gap. On the right, that gap
# shrinks as the network sees more pixels, while the approximation gap stays.
#
# So the two gaps have different cures. The package's guide is amortized too. It has a wider family
# against the first gap, and against the second it trains on an endless supply of pixels simulated
# from the model. `unmix(refine=True)` corrects what is left, pixel by pixel.
#
# ## Exercises
#
# 1. Replace the network by one `nn.Linear(30, 4)`. Which gap changes? Do more pixels still close
#    it?
# 2. Measure the first network's divergence on its own training pixels. Does it fail to fit them, or
#    to generalise from them?
# 3. Multiply `new` by 1.2, as if the sun had come out. What happens to the amortization gap on
#    pixels unlike those of the training?

# %% [markdown]
# ## Solutions
#
# **1.**

# %%
for size in middle, len(seen):
    curve = train(amortized(f"linear {size}", nn.Linear(30, 4)), seen[:size], rate=0.01)
    print(f"Trained on {size} pixels, one layer adds {curve[-1] - best:.2f} nats.")

# %% [markdown]
# The approximation gap belongs to the Dirichlet, so it can't change. The amortization gap grows to
# about a nat, and more pixels hardly close it, since one layer can't compute the best Dirichlet.
#
# **2.**

# %%
size, guide = next(iter(networks.items()))
own = divergence(guide, seen[:size], net.log_evidence(seen[:size]).mean())
print(f"Its KL is {own:.2f} on its own {size} pixels, and {divergence(guide):.2f} on new ones.")

# %% [markdown]
# On its own pixels it does about as well as the table. So it fits them and fails to generalise,
# which is why more pixels help.
#
# **3.**

# %%
bright = 1.2 * new
evidence = net.log_evidence(bright).mean()
with pyro.get_param_store().scope():
    train(free, bright, rate=0.1)
    least = divergence(free, bright, evidence)
print(f"The network now adds {divergence(networks[len(seen)], bright, evidence) - least:.1f} nats.")

# %% [markdown]
# The gap grows many times over. A table adapts to any pixel, but a network knows only the kind that
# it trained on. The package's default therefore simulates its training pixels under varying light.
