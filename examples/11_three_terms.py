# %% [markdown]
# # When do β, the importance weights and the sparsity term help?
#
# In lesson 4, none of the three seemed to do any good. Here each gets a case so small that we can
# see what it does, and why.

# %%
import os

import matplotlib.pyplot as plt
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO

import pyro_idnet as idn
from pyro_idnet import metrics

TINY = "IDNET_TINY" in os.environ  # a quick run for the tests, whose answers mean nothing
SIDE, EPOCHS, STEPS = (4, 1, 2) if TINY else (20, 8, 600)
pyro.set_rng_seed(0)
figure, panels = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")

# %% [markdown]
# ## β teaches the encoder the labels
#
# The encoder's density at a tuple's abundances, $\log q(a \mid y, M)$, enters the objective twice.
# The `posterior` term adds it with the weight $1 + \beta$. The `supervised` term subtracts it with
# the weight $1/K$, since $q$ is the denominator of its ratio. With the paper's $K = 5$ they cancel
# at $\beta = -0.8$. So $\beta = 0$ is not "off", and to see the term work we must go below it. We
# give every fit true tuples.

# %%
scene = idn.simulate.scene("variable", shape=(SIDE, SIDE), n_endmembers=3, bands=20)
names = "cube", "abundance", "pixel_spectra"
tuples = [scene[name].values[::2, ::2].reshape(-1, *scene[name].shape[2:]) for name in names]
errors = {}
for beta in [-1] if TINY else [-1, -0.8, 0, 10]:
    net = idn.IDNet(preset="paper", beta=beta, epochs=EPOCHS, tolerance=0, learning_rate=3e-3)
    found = net.fit(scene.cube, tuples=tuples).unmix(scene.cube).abundance
    errors[str(beta)] = metrics.nrmse(scene.abundance.values, found.values)
    print(f"With β = {beta}, the abundances' NRMSE is {errors[str(beta)]:.3f}.")
panels[0].bar(errors.keys(), errors.values())
panels[0].set(xlabel="β", ylabel="abundance NRMSE", title="β")

# %% [markdown]
# At $\beta = -1$ the objective pushes the encoder *away* from the labels, and the maps are ruined.
# At $-0.8$ it is left to learn from the image, and from 0 up the labels take off about a sixth of
# the error. So the term plainly helps, and the first unit of its weight does nearly all of that.
#
# ## The importance weights have next to nothing to weigh
#
# The weights $\omega_j = q(a, M \mid Z_j, y)$ average the log ratio $\log p - \log q$ over $K$
# codes. But the guide shares $p(M \mid Z)$ with the model, so that factor cancels from the ratio.
# All that is left to differ between the codes is $\log p(Z_j) - \log q(Z_j \mid y)$. The decoder
# must learn from the other term, $\frac1K \sum_j \log \omega_j$, which has no weights, and whose
# mean is the same for any $K$.
#
# That matters, because most of a tuple's materials are absent from its pixel. The pixel then says
# nothing of their codes, and $q(z \mid y)$ is the prior. Take one such material, with the spectrum
# $m = z\,w + \sigma \varepsilon$, and learn $w$ from 500 spectra that vary along one direction. We
# try the paper's mean of logs, and the log of the mean. The slope of that one is the mean of the
# slopes of $\log \omega_j$, *weighted* by $\omega_j$.

# %%
direction = torch.linspace(-1, 1, 10)
members = torch.normal(torch.randn(500, 1) * direction, 0.2)
POOLS = {"mean of logs": lambda x: x.mean(0), "log of the mean": lambda x: x.logsumexp(0)}


def learned(pool, K):
    """σ, which is the variety that the code fails to explain, and w's length over the true one."""
    w, log_sd = torch.full((10,), 0.1).cumsum(0).requires_grad_(), torch.zeros(1).requires_grad_()
    adam = torch.optim.Adam([w, log_sd], 0.01)
    for _ in range(STEPS):
        z = torch.randn(K, len(members), 1)
        log_omega = dist.Normal(z * w, log_sd.exp()).log_prob(members).sum(-1)
        adam.zero_grad()
        (-pool(log_omega).sum()).backward()
        adam.step()
    return log_sd.exp().item(), (w.norm() / direction.norm()).item()


DRAWS = [1, 2, 5, 25]
fits = {name: [learned(pool, K) for K in DRAWS] for name, pool in POOLS.items()}
left = {name: [sd for sd, _ in found] for name, found in fits.items()}
left = pd.DataFrame(left, pd.Index(DRAWS, name="K"))
print(left.round(2))
left.plot(ax=panels[1], marker="o", ylabel="σ, whose true value is 0.2", title="K", ylim=0)

# %% [markdown]
# Under the paper's mean of logs, the code explains nothing for any $K$. A random code makes the
# spectrum less likely on average, so the best $w$ is 0, and $\sigma$ takes up all the variety.
# Under the log of the mean, the weights pick out the draws that suit each spectrum, and $\sigma$
# falls to its true value as $K$ grows. So importance weights can help, but not where the paper's
# objective puts them.
#
# ## τ buys doubt, and no sparsity
#
# Write the Dirichlet's parameters as $\gamma = \gamma_0 \bar a$, a total times a mean. The penalty
# is then $\tau \gamma_0 (\sum_k \sqrt{\bar a_k})^2$. Its last factor is least for a pure pixel, as
# intended. But the guide can also pay by lowering $\gamma_0$, which makes it vague. Here each noisy
# pixel holds two of six known materials, and has a Dirichlet of its own.

# %%
M = torch.tensor(idn.simulate.scene(n_endmembers=6, bands=20).spectra.values)
is_there = torch.rand(200, 6).argsort(1) < 2
truth = torch.nn.functional.normalize(is_there * torch.empty(200, 6).exponential_(), 1)
y = torch.normal(truth @ M, 0.05)


def unmixed(tau, alpha=1.0):
    def model():
        with pyro.plate("pixels", len(y)):
            a = pyro.sample("a", dist.Dirichlet(torch.full((6,), alpha)))
            pyro.sample("y", dist.Normal(a @ M, 0.05).to_event(1), obs=y)

    def guide():
        gamma = 0.1 + pyro.param(f"log γ {tau} {alpha}", torch.ones(len(y), 6)).exp()
        with pyro.plate("pixels", len(y)):
            pyro.sample("a", dist.Dirichlet(gamma))
            pyro.factor("sparsity", tau * gamma.sqrt().sum(-1) ** 2, has_rsample=True)
        return dist.Dirichlet(gamma.detach())

    adam = pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.995, "clip_norm": torch.inf})
    svi = SVI(model, guide, adam, Trace_ELBO())
    for _ in range(STEPS):
        svi.step()
    q = guide()
    return {
        "given to absent materials": (q.mean * ~is_there).sum(1).mean().item(),
        "NRMSE": metrics.nrmse(truth.numpy(), q.mean.numpy()),
        "mean sd": q.stddev.mean().item(),
    }


scores = pd.DataFrame({str(tau): unmixed(tau) for tau in (0, 0.005, 0.05, 0.5, 5)}).T
print(scores.round(3))
scores.plot(ax=panels[2], marker="o", xlabel="τ", title="τ", ylim=0)
figure.savefig("11_three_terms.png")

# %% [markdown]
# No $\tau$ takes much away from the absent materials. The guide pays by lowering $\gamma_0$, so its
# sd grows steadily, and a large $\tau$ makes the maps less sparse. A penalty on the guide's
# parameters is no belief about the abundances.
#
# ## Exercises
#
# 1. Print the length of $w$ for each $K$. Does the log of the mean find the true one?
# 2. Ask for sparsity where a Bayesian would: set $\tau = 0$, and give the prior a concentration of
#    0.2. Compare that with the best $\tau$.

# %% [markdown]
# ## Solutions
#
# **1.**

# %%
for name, found in fits.items():
    print(f"With the {name}, w has", *(f"{length:.2f}" for _, length in found), "of its length.")

# %% [markdown]
# Not quite. With many draws it comes out about $\sqrt3$ times too long. A few random codes must
# come near every spectrum, the far ones too, and the best spread for that is wider than the data's.
# The bound becomes exact only as $K$ grows without end.
#
# **2.**

# %%
best = scores.loc[scores.NRMSE.idxmin()]
print(pd.DataFrame({"best τ": best, "sparse prior": unmixed(0, 0.2)}).round(3))

# %% [markdown]
# The sparse prior takes about a third away from the absent materials, which no $\tau$ did, and the
# guide grows surer and not vaguer. Its error is about the same. If you believe in sparsity, say so
# in the model, as `parts.PresencePrior` does.
