"""Power and false discoveries of `outlier_test`, and the size of the other tests between groups.

The studies are `power`, beside a Bayes rule that knows the truth and beside reading a mixed model's
random effects against their intervals; `errors`, on harder designs; `groups`, for by="group";
`size` and `levels`, for `heterogeneity_test` and `deviation_test`; and `speed`.
"""

import argparse
import time
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special, stats

import molarstats as ms

FDR, SHARE = 0.05, 0.06


@dataclass(frozen=True)
class Design:
    """`variation` is in standard errors, and `shift` in an ordinary estimate's deviations."""

    n_groups: int = 40
    rows: tuple[int, int] = (60, 60)
    n_slopes: int = 5
    variation: float | tuple[float, ...] = 0.0
    shift: float = 0.0
    kind: str = "normal"
    cov_type: str = "nonrobust"
    correlation: float = 0.0
    level: float = 0.0
    levels: float = 0.3
    odd_group: float = 0.0
    skewed: bool = False
    scales: float = 0.0  # the standard deviation of the groups' log noise levels


ERRORS = {
    "40 groups of 60": Design(),
    "variation of half an error": Design(variation=0.5),
    "variation of 1.5 errors": Design(variation=1.5),
    "variation differs by term": Design(variation=(0, 0, 0.7, 1.5, 5)),
    "10 groups": Design(10, variation=1.0),
    "10 groups, one slope": Design(10, n_slopes=1, variation=2.0),
    "500 groups of 5 to 100": Design(500, (5, 100), 2, 1.0),
    "100 groups of 3": Design(100, (3, 3), 1),
    "100 groups of 6": Design(100, (6, 6), 2),
    "100 groups of 4 to 10, unequal": Design(100, (4, 10), 2, 1.0, scales=0.5),
    "t(3) noise, groups of 60": Design(kind="t3"),
    "t(3) noise, groups of 10": Design(100, (10, 10), 2, kind="t3"),
    "t(3) noise, groups of 8": Design(40, (8, 8), 3, kind="t3"),
    "t(3) noise, skewed columns": Design(100, (30, 30), 2, kind="t3", skewed=True),
    "t(3) noise, 10 groups of 15": Design(10, (15, 15), 3, kind="t3"),
    "t(3) noise, skewed, crossed": Design(
        200, (30, 30), 2, kind="t3", skewed=True, cov_type="crossed"
    ),
    "lognormal noise": Design(rows=(30, 30), n_slopes=2, kind="lognormal"),
    "unequal noise, HC0": Design(rows=(30, 30), n_slopes=3, kind="unequal", cov_type="HC0"),
    "noise grows with a skewed column, HC1": Design(
        rows=(30, 30), n_slopes=2, kind="growing", cov_type="HC1", skewed=True
    ),
    "sampling weights": Design(rows=(30, 30), n_slopes=2, cov_type="weights"),
    "20 clusters a group, sandwich": Design(30, (200, 200), 2, kind="clusters", cov_type="cluster"),
    "20 clusters a group, survey": Design(30, (200, 200), 2, kind="clusters", cov_type="survey"),
    "12 clusters a group, survey": Design(30, (120, 120), 2, kind="clusters", cov_type="survey"),
    "logistic, 20 to 200 rows": Design(rows=(20, 200), n_slopes=3, kind="binary", level=-1.0),
    "logistic, rare events": Design(100, (30, 300), 2, kind="binary", level=-3.5, levels=0.0),
    "Poisson, sparse": Design(100, (10, 60), 2, kind="counts", level=-1.5, levels=0.0),
    "Poisson, over-dispersed": Design(rows=(30, 30), n_slopes=2, kind="mixed", level=1.0),
    "Gamma": Design(rows=(30, 30), n_slopes=2, kind="gamma"),
}


def draw(design, rng):
    """The model and its `fit` arguments, the true slopes, which are displaced, and the columns."""
    n_groups, shape = design.n_groups, (design.n_groups, design.n_slopes)
    sizes = rng.integers(design.rows[0], design.rows[1] + 1, n_groups)
    g = np.repeat(np.arange(n_groups), sizes)
    x, cluster = rng.normal(size=(len(g), design.n_slopes)), np.arange(len(g)) // 10
    if design.skewed:
        x = rng.exponential(size=x.shape) - 1
    if design.kind == "clusters":  # the first column describes clusters
        x[:, 0] = ((rng.random(len(g)) < 0.3)[cluster] - 0.3) / 0.46
    mean = special.expit(design.level)
    weight = {"binary": mean * (1 - mean), "counts": np.exp(design.level), "clusters": 0.25}
    error = (weight.get(design.kind, 1) * np.maximum(sizes - design.n_slopes - 2, 1)) ** -0.5
    tau = np.multiply(design.variation, np.median(error))
    ordinary = np.sqrt(1 - design.correlation) * rng.normal(size=shape)
    ordinary += np.sqrt(design.correlation) * rng.normal(size=(n_groups, 1))
    displaced = (rng.random(shape) < SHARE) & (design.shift > 0)
    shifts = design.shift * displaced + design.odd_group * (np.arange(n_groups) == 0)[:, None]
    shifts *= rng.choice([-1, 1], shape) * np.hypot(error[:, None], tau)
    slopes = 0.3 + tau * ordinary + shifts
    linear = rng.normal(design.level, design.levels, n_groups)[g] + (x * slopes[g]).sum(axis=1)
    family = {
        "binary": sm.families.Binomial(),
        "counts": sm.families.Poisson(),
        "mixed": sm.families.Poisson(),
        "gamma": sm.families.Gamma(sm.families.links.Log()),
    }.get(design.kind)
    spread = stats.norm.ppf((np.arange(n_groups) + 0.5) / n_groups)
    y = {
        "normal": lambda: rng.normal(linear, np.exp(design.scales * spread)[g]),
        "t3": lambda: linear + rng.standard_t(3, len(g)) / np.sqrt(3),
        "lognormal": lambda: linear + rng.lognormal(size=len(g)) / np.sqrt(np.e * (np.e - 1)),
        "growing": lambda: rng.normal(linear, (2 + x[:, 0]) / np.sqrt(13)),
        "mixed": lambda: rng.poisson(np.exp(linear) * rng.gamma(1.5, 1 / 1.5, len(g))),
        "gamma": lambda: np.exp(linear) * rng.exponential(size=len(g)),
        "unequal": lambda: rng.normal(linear, np.exp(0.5 * x[:, 0])),
        "clusters": lambda: rng.normal(linear) + 0.6 * rng.normal(size=len(g))[cluster],
        "binary": lambda: rng.binomial(1, special.expit(linear)),
        "counts": lambda: rng.poisson(np.exp(linear)),
    }[design.kind]()
    options = {"cov_type": design.cov_type}
    data = pd.DataFrame(x).add_prefix("x")
    formula = "y ~ " + " + ".join(data)
    if design.cov_type == "crossed":
        item = np.arange(len(g)) % 30
        data = data.assign(y=y + rng.normal(0, 0.6, 30)[item], item=item)
        return ms.ols(formula + " + (1 | item)", data, g), {}, slopes, displaced, x
    if design.cov_type in ("survey", "weights"):
        survey = ms.Survey(clusters=cluster)
        if design.cov_type == "weights":
            survey = ms.Survey(rng.uniform(1, 4, len(g)))
        return ms.ols(formula, data.assign(y=y), g, survey=survey), {}, slopes, displaced, x
    if design.cov_type == "cluster":
        options["cov_kwds"] = {"groups": cluster}
    return ms.MOLAR(y, sm.add_constant(x), g, family=family), options, slopes, displaced, x


def by_term(table, column, n_groups):
    return table[column].to_numpy().reshape(n_groups, -1)


def counts(named, displaced):
    false = (named & ~displaced).sum() / max(named.sum(), 1)
    return {"found": (named & displaced).sum(), "displaced": displaced.sum(), "FDR": false}


def bayes_rule(design, result):
    """Knows the shared slope, the variation, the share and the shift; holds the mean local FDR."""
    error = (design.rows[0] - design.n_slopes - 2) ** -0.5
    tau = design.variation * error
    noise = result.individual_bse.to_numpy()[:, 1:] ** 2
    noise /= result.diagnostics()[["dispersion"]].to_numpy()
    law = stats.norm(0.3, np.sqrt(noise + tau**2))
    own, shift = result.individual_params.to_numpy()[:, 1:], design.shift * np.hypot(error, tau)
    null = (1 - SHARE) * law.pdf(own)
    local = null / (null + SHARE * (law.pdf(own - shift) + law.pdf(own + shift)) / 2)
    ordered = np.sort(local, axis=None)
    is_held = np.cumsum(ordered) / np.arange(1, local.size + 1) <= FDR
    return local <= ordered[is_held].max(initial=-1)


def random_effects_rule(model, exog):
    """Conditional modes beyond 1.96 conditional deviations, as in lme4's caterpillar plot."""
    result = model.fit("mixed", variation="diagonal")
    modes = (result.params - result.shared_params).to_numpy()[:, 1:]
    prior = result.variance_components()["sd"].to_numpy()
    residual = float(dict(result.summary().facts)["Residual SD"])
    exog = exog.reshape(len(modes), -1, len(prior)) * prior / residual
    posterior = np.linalg.inv(exog.swapaxes(1, 2) @ exog + np.eye(len(prior)))
    deviations = (np.sqrt(np.diagonal(posterior, axis1=1, axis2=2)) * prior)[:, 1:]
    return np.abs(modes) > 1.96 * deviations


def outlier_run(design, seed, with_peers=False):
    model, options, slopes, displaced, x = draw(design, np.random.default_rng(seed))
    result = model.fit("individual", **options)  # the test is the same under every method
    table = result.outlier_test(FDR)
    named, lower, upper = (by_term(table, k, len(slopes)) for k in ("reject", "lower", "upper"))
    covered = (lower[:, :-1] <= slopes) & (slopes <= upper[:, :-1])
    more = {"named": named[:, :-1].sum(), "covered": covered.sum(), "level": named[:, -1].any()}
    found = {"outlier_test": counts(named[:, :-1], displaced) | more}
    if with_peers:
        found["Bayes rule"] = counts(bayes_rule(design, result), displaced)
        found["random effects"] = counts(random_effects_rule(model, sm.add_constant(x)), displaced)
    return found


def summarized(runs, rule="outlier_test"):
    means = pd.DataFrame([run[rule] for run in runs if rule in run]).mean()
    row = {"power": means["found"] / (means["displaced"] or np.nan), "FDR": means["FDR"]}
    if "named" in means:
        row |= {"covered": means["covered"] / (means["named"] or np.nan), "level": means["level"]}
    return row


def power(n_runs, only):
    for variation in (0.0, 1.5):
        for shift in (0.0, 3.0, 4.5):
            design = Design(variation=variation, shift=shift)
            runs = [outlier_run(design, seed, seed < n_runs / 2) for seed in range(n_runs)]
            for rule in runs[0]:
                yield f"variation {variation}, shift {shift}: {rule}", summarized(runs, rule)


def errors(n_runs, only):
    for name, design in ERRORS.items():
        if only in name:
            null = summarized([outlier_run(design, seed) for seed in range(n_runs)])
            shifted = replace(design, shift=4.5)
            row = summarized([outlier_run(shifted, seed) for seed in range(n_runs // 4)])
            row.pop("level")
            yield name, {"no outliers": null["FDR"], "no odd level": null["level"]} | row


def groups(n_runs, only):
    many = Design(n_slopes=12)
    for name, design in {
        "12 slopes": many,
        "12 slopes, 15 groups": replace(many, n_groups=15),
        "12 slopes that vary": replace(many, variation=1.5),
        "12 slopes that vary together": replace(many, variation=1.5, correlation=0.6),
        "12 slopes, t(3) noise": replace(many, kind="t3"),
        "3 slopes, t(3) noise, groups of 12": Design(100, (12, 12), 3, kind="t3"),
        "3 slopes that vary together": Design(100, n_slopes=3, variation=3.0, correlation=0.8),
        "3 slopes, HC0": ERRORS["unequal noise, HC0"],
    }.items():
        if only in name:
            null = [group_run(design, seed).any() for seed in range(n_runs)]
            odd = [group_run(replace(design, odd_group=2.4), seed) for seed in range(n_runs // 2)]
            yield name, {"no outliers": np.mean(null), "power": np.mean(odd, axis=0)[0]}


def group_run(design, seed):
    model, options, *_ = draw(design, np.random.default_rng(seed))
    return model.fit("individual", **options).outlier_test(FDR, by="group")["reject"].to_numpy()


def size(n_runs, only):
    """The first slope is the same in all groups. In `others vary` the other slopes are not."""
    for name, design in ERRORS.items():
        if only in name and not design.variation:
            varied = replace(design, variation=(0,) + (4,) * (design.n_slopes - 1))
            runs = []
            for seed in range(n_runs):
                model, options, *_ = draw(design, np.random.default_rng(seed))
                result = model.fit("individual", **options)
                tests = result.heterogeneity_test().iloc[1]
                named = by_term(result.deviation_test(FDR), "reject", design.n_groups)[:, 1:-1]
                model, options, *_ = draw(varied, np.random.default_rng(seed))
                table = model.fit("individual", **options).deviation_test(FDR)
                first = by_term(table, "reject", design.n_groups)[:, 1]
                runs.append([tests["pvalue"] < 0.05, tests["I2"], named.any(), first.any()])
            columns = ["heterogeneity", "I2", "deviation", "deviation, others vary"]
            yield name, dict(zip(columns, np.mean(runs, axis=0), strict=True))


def levels(n_runs, only):
    """All levels and slopes are equal. These tests take the slopes as the default method does."""
    for name, design in ERRORS.items():
        if only in name and not design.variation:
            runs = []
            for seed in range(n_runs):
                model, options, *_ = draw(replace(design, levels=0), np.random.default_rng(seed))
                result = model.fit(**options)
                named = result.deviation_test(FDR)["reject"].xs("level", level="term")
                runs.append([result.heterogeneity_test()["pvalue"]["level"] < 0.05, named.any()])
            yield name, dict(zip(["heterogeneity", "deviation"], np.mean(runs, 0), strict=True))


def speed(n_runs, only):
    for design in (Design(), Design(100_000, (10, 10), 3), Design(20, (600, 600), 299)):
        model = draw(design, np.random.default_rng(0))[0]
        times = [time.process_time()]
        result = model.fit()
        times.append(time.process_time())
        result.outlier_test()
        result.outlier_test(by="group")
        times.append(time.process_time())
        fit, tests = np.diff(times)
        name = f"{design.n_groups:,} groups, {design.n_slopes} slopes"
        yield name, {"fit, seconds": fit, "both tests over fit": tests / fit}


def main():
    studies = {study.__name__: study for study in (power, errors, groups, size, levels, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replications", type=int, default=400)
    parser.add_argument("--only", default="", help="part of a design's name")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ms.MolarWarning)
    rows = dict(studies[options.study](options.replications, options.only))
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
