# %% [markdown]
# # Can I build ID-Net myself?
#
# This lesson writes the paper's method in about 100 lines of plain Pyro. The package only simulates
# the scene, and supplies `preset="paper"` to compare with. Keep [the equations](../docs/model.md)
# beside you. A pixel has L bands and mixes P materials, and each material has a code of H numbers.

# %%
import os
from itertools import pairwise

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from torch import nn

import pyro_idnet as idn
from pyro_idnet import metrics

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
SIDE, EPOCHS = (6, 1) if TINY else (28, 12)
P, L, H, K = 3, 40, 2, 5
LAMBDA, BETA, TAU = 1, 10, 0.005
pyro.set_rng_seed(0)

scene = idn.simulate.scene("variable", shape=(SIDE, SIDE), n_endmembers=P, bands=L)
pixels = torch.tensor(scene.cube.values).reshape(-1, 1, L)  # (pixel, endmember, band)
pixels = pixels / pixels.max()

# %% [markdown]
# ## Tuples from the image
#
# A material's *bundle* is the 100 pixels that look most like it. The paper finds the materials by
# VCA, which often misses one, so we give both fits the true spectra to pick their bundles around. A
# *tuple* takes one spectrum from each bundle as its $M$, and is wholly one of them.

# %%
likeness = torch.cosine_similarity(pixels, torch.tensor(scene.spectra.values), dim=-1)
bundles = pixels[likeness.topk(min(100, len(pixels) // P), dim=0).indices, 0]  # (member, P, L)


def draw_tuples(count):
    M = bundles[torch.randint(len(bundles), (count, P)), torch.arange(P)]
    a = torch.eye(P)[torch.randint(P, (count, 1))]
    y = torch.normal(a @ M, bundles.square().mean().sqrt().item() * 10 ** (-30 / 20))  # 30 dB
    return y, {"a": nn.functional.normalize(a.clamp(min=0.005), 1, -1), "M": M}


# %% [markdown]
# ## The model
#
# $$p(y, a, M, Z) = p(y \mid a, M)\, p(a)\, p(M \mid Z)\, p(Z)$$
#
# Each material has a network that decodes its code, and one more network bends the linear mixture.


# %%
def mlp(*sizes):
    layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.ReLU())]
    return nn.Sequential(*layers[:-1])


def each(name, networks, x):
    """One network for each material."""
    return torch.stack([net(x[..., k, :]) for k, net in enumerate(pyro.module(name, networks))], -2)


def positive(name, first, *shape):
    return pyro.param(name, torch.full(shape, first), dist.constraints.positive)


decoders = nn.ModuleList(mlp(H, 4, 13, 53, L) for _ in range(P))
for decoder, mean in zip(decoders, bundles.mean(0), strict=True):
    decoder[-1].bias.data = (mean / 1.1).logit(1e-3)  # so the spectra are usable from the start
bend = mlp(P * (L + 1), P * L, L, L, L)


def spectra(z):
    mean = 1.1 * each("decoders", decoders, z).sigmoid()
    return dist.Normal(mean, positive("scatter", 0.11, P, 1)).to_event(1)


def model(y):
    with pyro.plate("pixels", len(y), dim=-2):
        a = pyro.sample("a", dist.Dirichlet(torch.ones(P)))
        with pyro.plate("endmembers", P, dim=-1):
            z = pyro.sample("z", dist.Normal(torch.zeros(H), 1).to_event(1))
            M = pyro.sample("M", spectra(z))
        bent = pyro.module("bend", bend)(torch.cat([a.flatten(-2), M.flatten(-2)], -1))
        mean = a @ M + 0.1 * bent[..., None, :]
        pyro.sample("y", dist.Normal(mean, positive("noise", 0.1)).to_event(1), obs=y)


# %% [markdown]
# ## The guide
#
# $$q(a, M, Z \mid y) = q(Z \mid y)\, q(M \mid Z)\, q(a \mid y, M)$$
#
# It shares `spectra` with the model. The Dirichlet's concentration $\gamma$ has two streams: nine
# steps of a sparse least-squares solver with learned step sizes, and a network.

# %%
coders = nn.ModuleList(mlp(L, 5 * H, 2 * H, 2 * H) for _ in range(P))
stream = mlp(L, 2 * L, L // 2, L // 4, 4 * P, P)


def concentration(y, M):
    h = y @ M.mT @ torch.linalg.inv(M @ M.mT + 1e-4 * torch.eye(P))
    for step in positive("steps", 0.01, 9):
        h = (h - step * ((h @ M - y) @ M.mT + positive("shrinkage", 0.01))).relu()
    gamma = positive("certainty", 110.0) * (h + 0.1 * pyro.module("stream", stream)(y))
    return gamma.relu() + 0.1


def guide(y):
    with pyro.plate("pixels", len(y), dim=-2):
        with pyro.plate("endmembers", P, dim=-1):
            mean, log_sd = each("coders", coders, y.expand(-1, P, -1)).chunk(2, -1)
            z = pyro.sample("z", dist.Normal(mean, log_sd.clamp(-10, 3).exp()).to_event(1))
            M = pyro.sample("M", spectra(z))
        pyro.sample("a", dist.Dirichlet(gamma := concentration(y, M)))
        pyro.factor("sparsity", TAU * gamma.sqrt().sum(-1) ** 2, has_rsample=True)


# %% [markdown]
# ## The objective
#
# A factor in a guide counts against the ELBO, so the sparsity is in it already. The tuples' two
# terms are those of lesson 9. We draw their K codes by repeating each tuple K times.


# %%
def of_tuples(model, guide, y, given):
    given, y = {name: x.repeat(K, 1, 1) for name, x in given.items()}, y.repeat(K, 1, 1)
    q = poutine.trace(poutine.condition(guide, given)).get_trace(y)
    p = poutine.trace(poutine.condition(model, given | {"z": q.nodes["z"]["value"]})).get_trace(y)

    def log_density(trace, *names):
        sites = (trace.nodes[name] for name in names)
        return sum(site["fn"].log_prob(site["value"]).sum(-1).view(K, -1) for site in sites)

    log_omega = log_density(q, "a", "M")
    log_ratio = log_density(p, "y", "a", "M", "z") - log_density(q, "a", "M", "z")
    supervised, posterior = (log_omega.softmax(0) * log_ratio).sum() / K, log_omega.sum() / K
    return LAMBDA * (supervised + (1 + BETA) * posterior) - log_density(q, "sparsity").sum() / K


def loss(model, guide, y):
    sizes = [sum(weights.norm() for weights in net.parameters()) for net in (bend, stream)]
    labelled = of_tuples(model, guide, *draw_tuples(len(y)))
    unlabelled = Trace_ELBO(max_plate_nesting=2).differentiable_loss(model, guide, y)
    return unlabelled - labelled + 0.1 * sizes[0] + 0.01 * sizes[1]


adam = {"optimizer": torch.optim.Adam, "optim_args": {"lr": 1e-3, "betas": (0.9, 0.99)}}
schedule = pyro.optim.ExponentialLR(adam | {"gamma": 0.9})
svi = SVI(model, guide, schedule, loss)
for _ in range(EPOCHS):
    for rows in torch.randperm(len(pixels)).split(16):
        svi.step(pixels[rows])
    schedule.step()


@torch.no_grad()
def abundances(spectra_of=lambda site: site["fn"].mean, draws=16):
    """The Dirichlet's mean, over some draws of the codes."""
    sites = (poutine.trace(guide).get_trace(pixels).nodes["M"] for _ in range(draws))
    means = [dist.Dirichlet(concentration(pixels, spectra_of(site))).mean for site in sites]
    return torch.stack(means).mean(0).view(SIDE, SIDE, P).numpy()


# %% [markdown]
# ## Does it match?
#
# Two fits never agree exactly, since their networks start at random. So we fit the preset twice,
# and ask whether ours is further from it than it is from itself.

# %%
maps = {"truth": scene.abundance.values, "from nothing": abundances()}
for seed in 0, 1:
    net = idn.IDNet(preset="paper", epochs=EPOCHS, tolerance=0, seed=seed)
    net.fit(scene.cube, around=scene.spectra.values)
    maps[f"preset, seed {seed}"] = net.unmix(scene.cube).abundance.values

figure, panels = plt.subplots(P, len(maps), figsize=(11, 8), layout="constrained")
for column, (name, abundance) in zip(panels.T, maps.items(), strict=True):
    column[0].set_title(f"{name}\nNRMSE {metrics.nrmse(maps['truth'], abundance):.3f}")
    for k, axes in enumerate(column):
        axes.imshow(abundance[..., k], vmin=0, vmax=1)
        axes.set(xticks=[], yticks=[])
figure.savefig("10_from_nothing.png")

_, ours, first, second = maps.values()
print(
    f"Our maps differ from the preset's by an NRMSE of {metrics.nrmse(first, ours):.3f}. Its own "
    f"two fits differ by {metrics.nrmse(first, second):.3f}."
)

# %% [markdown]
# The three fits give the same maps, down to their speckle. Ours is about as near to the preset as
# the preset is to itself, and both distances are small beside the error.
#
# ## Exercises
#
# 1. Our maps use the mean of $q(M \mid Z)$. Use its draws instead. What happens, and why?
# 2. How much of a material's variety do its codes hold, and how much the white `scatter`?

# %% [markdown]
# ## Solutions
#
# **1.**

# %%
drawn = abundances(lambda site: site["value"])
for name, abundance in {"its mean": ours, "its draws": drawn}.items():
    error, largest = metrics.nrmse(maps["truth"], abundance), abundance.max(-1).mean()
    print(f"With {name}, the NRMSE is {error:.3f}. The largest fraction averages {largest:.2f}.")

# %% [markdown]
# The maps get worse, and less pure. Each draw adds white scatter to the spectra, and least squares
# on noisy spectra is pulled towards even mixtures. The authors' code uses the mean too.
#
# **2.**

# %%
decoded = spectra(torch.randn(1000, P, H))
sds = {"bundles": bundles.std(0), "codes": decoded.mean.std(0), "scatter": decoded.stddev}
print(*(f"The sd of the {name} is {sd.mean():.4f}." for name, sd in sds.items()))

# %% [markdown]
# The codes hold almost none of it. White scatter does all the work, and at this point in the
# training it is still larger than the bundles' own spread. Lesson 11 shows why the objective gives
# the decoder no reason to use its codes.
