"""How often GLM fits fail to converge on awkward generated data, and how far off they are.

python benchmarks/hard_likelihoods.py [--problems 300]

Errors are the median and the largest root mean square of the coefficients', over the pooled fit's.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.families import links

import molarstats as ms

FAMILIES = {
    "logit": families.Binomial(),
    "probit": families.Binomial(links.Probit()),
    "cloglog": families.Binomial(links.CLogLog()),
    "Poisson": families.Poisson(),
    "negative binomial": families.NegativeBinomial(alpha=0.7),
    "gamma": families.Gamma(links.Log()),
}
METHODS = ("molar", "adaptive", "mixed")


def draw(seed: int) -> tuple[str, ms.MOLAR, np.ndarray]:
    """Few or many rows, rare events, wide levels and slopes, and a few far-out cells."""
    generator = np.random.default_rng(seed)
    name = list(FAMILIES)[seed % len(FAMILIES)]
    n_groups, n_terms = generator.choice([8, 25, 80]), generator.integers(2, 5)
    sizes = 1 + generator.poisson(generator.choice([4, 12, 60]), n_groups)
    groups = np.repeat(np.arange(n_groups), sizes)
    exog = np.column_stack(
        [np.ones(len(groups)), generator.normal(size=(len(groups), n_terms - 1))]
    )
    if generator.random() < 0.3:
        exog[:, -1] = exog[:, -1] > 0.8
    spreads = [generator.choice([0, 0.5, 1.5]), *generator.choice([0, 0.2, 0.7], n_terms - 1)]
    params = generator.normal(size=(n_groups, n_terms)) * spreads + generator.normal(
        0, 0.4, n_terms
    )
    params[:, 0] += generator.choice([-2, 0, 1])
    params += (generator.random(params.shape) < generator.choice([0, 0.03])) * 2.0
    mean = FAMILIES[name].link.inverse((exog * params[groups]).sum(axis=1))
    if name == "gamma":
        endog = mean * generator.gamma(2, 0.5, len(mean))
    elif name == "negative binomial":
        endog = generator.poisson(mean * generator.gamma(1 / 0.7, 0.7, len(mean)))
    else:
        endog = generator.poisson(mean) if name == "Poisson" else generator.binomial(1, mean)
    return name, ms.MOLAR(endog, exog, groups, FAMILIES[name]), params


def study(seeds: range, methods: tuple[str, ...] = METHODS) -> pd.DataFrame:
    records = []
    for seed in seeds:
        name, model, params = draw(seed)
        pooled = model.fit("pooled")
        if "All groups together are separated" in str(pooled.summary()):  # there is no answer
            continue
        for method in methods:
            result = model.fit(method)
            errors = [np.sqrt(np.mean((fit.params - params) ** 2)) for fit in (result, pooled)]
            assert result.optimizer is not None
            failed, passes = not result.optimizer["converged"], result.optimizer["linearizations"]
            records.append((seed, name, method, failed, passes, errors[0] / errors[1]))
    return pd.DataFrame(records, columns=["seed", "family", "method", "failed", "passes", "error"])


def summarize(found: pd.DataFrame) -> pd.DataFrame:
    return found.groupby("method").agg(
        problems=("seed", "size"), failed=("failed", "sum"), passes=("passes", "mean"),
        median_error=("error", "median"), largest_error=("error", "max"),
    )  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=300)
    warnings.simplefilter("ignore", ms.MolarWarning)
    found = study(range(parser.parse_args().problems))
    print(summarize(found).round(2).to_string(), end="\n\n")
    print(found[found.failed | (found.error > 2)].round(2).to_string(index=False))


if __name__ == "__main__":
    main()
