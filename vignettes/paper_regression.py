# %% [markdown]
# # The paper's regression simulations
#
# Mean l1 error of the paper's five estimators, with this package's `molar` and `adaptive` beside
# them. The paper's MOLAR is `hard`; its penalties of 0.005 and 0.035 at noise 0.1 are the constants
# 0.05 and 0.35.
#
# Runs at a small size. `--full` gives the paper's (about an hour), and `--trials N` shortens that.
# Needs the extra `lasso`. Figures go to the folder `output`.

# %%
import argparse
from pathlib import Path

import pandas as pd

import molarstats as ms

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--full", action="store_true")
parser.add_argument("--trials", type=int)
options = parser.parse_known_args()[0]
FULL = options.full
TRIALS = options.trials or (10 if FULL else 1)
OUTPUT = Path("output")
OUTPUT.mkdir(exist_ok=True)

M, N, D, S = (30, 5000, 300, 20) if FULL else (12, 200, 15, 2)
METHODS = {
    "OLS": {"method": "individual"},
    "LASSO": {"method": "individual_lasso", "penalty": 0.05},
    "Pool": {"method": "pooled"},
    "RM": {"method": "trimmed", "penalty": 0.35},
    "MOLAR (hard)": {"method": "hard"},
    "molar": {"method": "molar"},
    "adaptive": {"method": "adaptive"},
}


def errors(methods=METHODS, **changes):
    """Each method's error in one setting, averaged over the trials."""
    setting = {"n_groups": M, "n_rows": N, "n_terms": D, "sparsity": S} | changes
    trials = []
    for seed in range(TRIALS):
        truth = ms.simulate.regression(**setting, seed=seed)
        model = ms.MOLAR(truth.endog, truth.exog, truth.groups)
        trials.append({name: truth.error(model.fit(**how).params) for name, how in methods.items()})
    return pd.DataFrame(trials).mean()


def show(name, rows, xlabel, logy=True):
    """Print and plot errors, one row for each value on the horizontal axis."""
    table = pd.DataFrame(rows).T.rename_axis(xlabel)
    print(f"\n{name}", table.round(3).to_string(), sep="\n", flush=True)
    styles = ["o-", "s--", "^:", "v-.", "D-", "P-", "X--"][: table.shape[1]]
    ax = table.plot(style=styles, logy=logy, ylabel="mean l1 error", title=name, figsize=(7, 4.5))
    ax.figure.savefig(OUTPUT / f"regression_{name.lower().replace(' ', '_')}.png")


# %% [markdown]
# ## Rows, groups and sparsity
#
# Sharing helps little with few groups, and stops helping as more terms differ. The pooled fit's
# bias does not go away with more rows.

# %%
base = errors()
show("Rows per group", {N // 5: errors(n_rows=N // 5), N // 2: errors(n_rows=N // 2), N: base}, "n")
show("Groups", {M // 3: errors(n_groups=M // 3), M: base, 2 * M: errors(n_groups=2 * M)}, "M")
rows = {0: errors(sparsity=0), S: base} | {s: errors(sparsity=s) for s in (D // 3, D)}
show("Deviating terms", rows, "s")

# %% [markdown]
# ## Growth in the number of terms
#
# With a fixed share of deviating terms, the error grows about in proportion to d.

# %%
two = {name: METHODS[name] for name in ("MOLAR (hard)", "molar")}
rows = {
    d: pd.concat(
        errors(two, n_rows=2 * N, n_terms=d, sparsity=d // part).add_suffix(f", s = d / {part}")
        for part in (10, 5)
    )
    for d in ((50, 100, 200) if FULL else (10, 20, 40))
}
show("Terms", rows, "d", logy=False)

# %% [markdown]
# ## The threshold
#
# The paper's estimator beats separate fits over a wide range of thresholds.

# %%
grid = (0.05, 0.35, 0.7, 1.0, 2.0)
names = ("hard", "soft", "molar")
found = errors({(c, name): {"method": name, "threshold": c} for c in grid for name in names})
rows = {c: {name: found[c, name] for name in names} | {"OLS": base["OLS"]} for c in grid}
show("Threshold", rows, "c", logy=False)

# %% [markdown]
# ## Correlated columns and unequal groups

# %%
uneven = {"correlation": "random", "sizes": "dirichlet"}
show("Correlated and unequal", {n: errors(n_rows=n, **uneven) for n in (N // 2, N)}, "mean n")

# %% [markdown]
# ## Which step matters?
#
# "Median and lasso" has MOLAR's median but RM's lasso debiasing, which tells the two steps apart.

# %%
ablation = {"RM": METHODS["RM"], "median and lasso": {"method": "lasso", "penalty": 0.35}} | two
show("Ablation", {n: errors(ablation, n_rows=n, sparsity=2 * S) for n in (N // 5, N)}, "n")
