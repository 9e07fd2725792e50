"""Tests and intervals under a true null, with a further grouping or with serial correlation.

python benchmarks/groupings.py [--replications 400] [--designs crossed] [--methods molar mixed]

No shared term has an effect, and no slope varies between the main groups unless the design says so.
`row` varies by row, `further` by level of the further grouping, and `main` by main group. The table
gives the percentage of runs in which their tests reject at 5%, the same for the heterogeneity test
of a slope, and the percentage of levels and slopes that the cells' 95% intervals cover.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import molarstats as ms

N_GROUPS = 30
DESIGNS = (
    "crossed",
    "crossed, slopes vary",
    "sparsely crossed",
    "nested",
    "above",
    "logistic",
    "ar1",
)


def layout(design: str, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each row's main group, and its level of the further grouping."""
    if design == "nested":  # 8 levels of 5 rows in each group
        return np.arange(N_GROUPS * 40) // 40, np.arange(N_GROUPS * 40) // 5
    if design == "above":  # 20 levels of 4 groups of 10 rows
        return np.arange(800) // 10, np.arange(800) // 40
    groups = np.arange(N_GROUPS * 20) // 20
    if design == "sparsely crossed":
        return groups, generator.integers(0, 100, len(groups))
    return groups, np.arange(len(groups)) % 20


def draw(design: str, seed: int) -> tuple[ms.MOLAR, np.ndarray, np.ndarray]:
    """The model, and each main group's true intercept and slope."""
    generator = np.random.default_rng([seed, DESIGNS.index(design)])
    if design == "ar1":
        return panel(generator)
    groups, further = layout(design, generator)
    levels, slopes, of_group = generator.standard_normal((3, groups.max() + 1))
    slopes *= 0.25 * ("vary" in design)
    effects, of_level = generator.standard_normal((2, further.max() + 1))
    data = pd.DataFrame(
        {"g": groups, "k": further, "main": of_group[groups], "further": of_level[further]}
    )
    data["row"] = generator.standard_normal(len(data))
    mean = levels[groups] + slopes[groups] * data.row + effects[further]
    formula = "y ~ row + further + main + (1 | k)"
    if design == "logistic":
        data["y"] = generator.binomial(1, expit(mean))
        return ms.glm(formula, data, "g", sm.families.Binomial()), levels, slopes
    data["y"] = mean + generator.standard_normal(len(data))
    return ms.ols(formula, data, "g"), levels, slopes


def panel(generator: np.random.Generator) -> tuple[ms.MOLAR, np.ndarray, np.ndarray]:
    """60 groups of 15 years, with a correlation of 0.6. The year takes the place of `row`."""
    noise = generator.standard_normal((60, 15))
    for year in range(1, 15):
        noise[:, year] = 0.6 * noise[:, year - 1] + 0.8 * noise[:, year]
    groups, years = np.divmod(np.arange(noise.size), 15)
    levels, of_group = generator.standard_normal((2, 60))
    data = pd.DataFrame({"g": groups, "row": years - 7, "main": of_group[groups]})
    data["y"] = levels[groups] + noise.ravel()
    return ms.ols("y ~ row + main", data, "g", ar1="row"), levels, 0 * levels


def replicate(design: str, seed: int, method: str) -> pd.Series:
    model, levels, slopes = draw(design, seed)
    result = model.fit(method)
    found = (result.shared_table().pvalue.drop("Intercept") < 0.05).to_dict()
    heterogeneity = result.heterogeneity_test().pvalue.dropna()
    for term in heterogeneity.index.intersection(["row", "further"] * ("vary" not in design)):
        found[f"Q {term}"] = heterogeneity[term] < 0.05
    limits = result.conf_int()
    for name, term, truth in (("levels", "Intercept", levels), ("slopes", "row", slopes)):
        lower, upper = limits.xs(term, level=1).to_numpy().T
        found[name] = np.mean((lower <= truth) & (truth <= upper))
    return 100.0 * pd.Series(found | {"unconverged": not result.converged})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--designs", nargs="+", default=DESIGNS, choices=DESIGNS)
    parser.add_argument("--methods", nargs="+", default=["molar"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", ms.MolarWarning)
    rows = {
        (method, design): pd.DataFrame(
            replicate(design, seed, method) for seed in range(options.replications)
        ).mean()
        for method in options.methods
        for design in options.designs
    }
    print(pd.DataFrame(rows).T.astype(float).round(1).to_string(na_rep=""))


if __name__ == "__main__":
    main()
