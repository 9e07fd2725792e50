# %% [markdown]
# # The paper's bandit simulations
#
# Instances act with their own probabilities, and choose among three arms with normal contexts.
#
# Runs at a small size; `--full` gives the paper's (about ten minutes). Needs the extra `lasso`.
# Figures go to the folder `output`. Their bands are intervals for the mean over seeds; the small
# size has only five, so small differences between policies mean nothing there.

# %%
import sys
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib import pyplot

from molarstats import bandit
from molarstats.bandit import MOLARBandit

FULL = "--full" in sys.argv
OUTPUT = Path("output")
OUTPUT.mkdir(exist_ok=True)

M, D, ROUNDS, SEEDS = (20, 30, 2000, 20) if FULL else (8, 8, 150, 5)
activation = np.random.default_rng(0).random(M)
world = bandit.Synthetic(n_instances=M, n_features=D, sparsity=2, activation=activation)
paper = partial(MOLARBandit, preset="paper")


def run(name, policies):
    """Print final regret, and plot it for a busy, a middling and a quiet instance."""
    regret = bandit.simulate(policies, world, ROUNDS, SEEDS)
    final = regret[regret["round"] == ROUNDS].groupby("policy", sort=False)["regret"].mean()
    print(f"\n{name}: mean regret per instance", final.round(1).to_string(header=False), sep="\n")
    figure, axes = pyplot.subplots(1, 3, figsize=(13, 4), layout="constrained")
    for ax, instance in zip(axes, np.argsort(activation)[[-1, M // 2, M // 5]], strict=True):
        bandit.plot_regret(regret, instance, ax=ax)
        ax.set_title(f"Acts in {activation[instance]:.0%} of rounds")
    figure.savefig(OUTPUT / f"bandits_{name.lower().replace(' ', '_')}.png")


# %% [markdown]
# ## The five policies, and this package's default
#
# All of the paper's policies play at random until an instance has enough rows for its own fit.
# That wait is most of their regret, and the default does not wait.

# %%
run(
    "Policies",
    {
        "OLS": bandit.OLSBandit,
        "lasso": bandit.LassoBandit,
        "trace norm": bandit.TraceNormBandit,
        "robust": bandit.RobustBandit,
        "MOLAR (paper)": paper,
        "default": MOLARBandit,
    },
)

# %% [markdown]
# ## Ablations: the first batch, the threshold, and keeping history
#
# The paper's thresholds of 0.175 to 1 at noise 0.5 are the constants 0.35 to 2.

# %%
run("First batch", {f"{size} rounds": partial(paper, first_batch=size) for size in (1, 5, 10)})
run("Threshold", {f"c = {c}": partial(paper, threshold=c) for c in (0.35, 0.7, 1.0, 2.0)})
run("History", {"last batch": paper, "all history": partial(paper, keep_history=True)})

# %% [markdown]
# ## Beyond the paper: coefficients that change
#
# At half time all coefficients are drawn afresh. The default then fits a mixture of two worlds
# for as long again. With a half-life it recovers, at some cost while nothing changes.

# %%
world = bandit.Synthetic(M, D, sparsity=2, activation=activation, change_at=ROUNDS // 2)
fading = partial(MOLARBandit, half_life=100 if FULL else 15)
run("One change", {"default": MOLARBandit, "with a half-life": fading})
