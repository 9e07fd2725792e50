"""All pairwise comparisons of marginal means."""

from collections.abc import Callable, Hashable
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from molarstats.arrays import MOST_DF, Floats
from molarstats.deferred import interpolate, stats
from molarstats.errors import MolarError, check_choice, count, name_some, warn
from molarstats.groupfit import families
from molarstats.results.postestimation.combinations import Combinations
from molarstats.results.postestimation.effects import with_groups
from molarstats.results.postestimation.intervals import check_alpha
from molarstats.results.postestimation.means import ReferenceGrid

_MOST_PAIRS = 20_000


def pairwise(
    grid: ReferenceGrid, terms: list[Hashable], by: list[Hashable], adjust: str, alpha: float
) -> pd.DataFrame:
    """Compare on the link's scale, in emmeans' order: the first variable runs fastest."""
    check_choice("adjust", adjust, ("tukey", "holm", "bonferroni", "none"))
    estimation, variables = grid.estimation, grid.variables
    terms = [name for name in terms if name not in by]
    design, shift = grid.rows([*by[::-1], *terms[::-1]])
    means = [" ".join(map(str, values)) for values in _crossed(grid, terms)]
    _check_size(terms, len(means), len(shift))
    first, second = np.triu_indices(len(means), 1)
    starts = np.arange(0, len(shift), len(means))[:, None]
    left, right = (starts + first).ravel(), (starts + second).ravel()
    moves = design[:, left] - design[:, right]
    is_unknown = variables.undetermined(moves, np.abs(design[:, left]) + np.abs(design[:, right]))
    weights = variables.kept(moves)
    error, df = Combinations(estimation).of_shared(weights)
    if estimation.method.trusts_model and not families.is_linear(estimation.schema.family):
        df = np.full(len(df), MOST_DF)  # emmeans takes the covariance of glmer's model as known
    estimate = weights @ estimation.fusion.shared + shift[left] - shift[right]
    ratios = np.where(is_unknown, 0.0, estimate / error.clip(1e-150)).reshape(len(starts), -1)
    df = df.reshape(ratios.shape)
    pvalues, critical = adjusted(ratios, df, len(means), adjust, check_alpha(alpha))
    reach = critical.ravel() * error
    table = pd.DataFrame({"estimate": estimate, "std_error": error, "pvalue": pvalues.ravel()})
    table = table.assign(lower=estimate - reach, upper=estimate + reach)
    if is_unknown.any():
        table.loc[is_unknown] = np.nan
        warn(
            f"{count(is_unknown.sum(), 'comparison')} cannot be estimated, for want of training "
            "rows with some combination of values, and are NaN. Choose levels with at=."
        )
    sign = "-"
    # By name, since statsmodels derives the probit and other links from the logit.
    if type(getattr(estimation.schema.family, "link", None)).__name__.lower() in ("log", "logit"):
        sign = "/"
        with np.errstate(over="ignore"):
            table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
        table["std_error"] *= table.estimate
    means = [f"({mean})" if sign in mean else mean for mean in means]
    names = [f"{means[i]} {sign} {means[j]}" for i, j in zip(first, second, strict=True)]
    keys = [(*values, name) for values in _crossed(grid, by) for name in names]
    index = pd.MultiIndex.from_tuples(keys, names=[*by, "contrast"])
    return table.set_axis(with_groups(index, None))


def _crossed(grid: ReferenceGrid, names: list[Hashable]) -> list[tuple[Hashable, ...]]:
    return [values[::-1] for values in product(*(grid.values[name] for name in names[::-1]))]


def _check_size(terms: list[Hashable], n_means: int, n_rows: int) -> None:
    if n_means < 2:
        raise MolarError(
            f"There is only one mean of {name_some(terms) or 'the terms outside by='}, so nothing "
            "to compare. Name a factor, or give a number several values with at=."
        )
    if (n_pairs := n_rows * (n_means - 1) // 2) > _MOST_PAIRS:
        raise MolarError(f"That makes {count(n_pairs, 'pair')}. Choose fewer levels with at=.")


def adjusted(
    ratios: Floats, df: Floats, n_means: int, adjust: str, alpha: float
) -> tuple[Floats, Floats]:
    """P-values and critical values for t `ratios` (families, pairs)."""
    n_tests = 1 if adjust == "none" else ratios.shape[1]
    plain = 2 * special.stdtr(df, -np.abs(ratios))
    pvalues = np.minimum(n_tests * plain, 1.0)
    critical = stats.t.isf(alpha / 2 / n_tests, df)
    if adjust == "holm":  # it has no intervals of its own
        steps = np.maximum.accumulate(np.sort(plain) * np.arange(n_tests, 0, -1), axis=1)
        pvalues = np.take_along_axis(steps.clip(None, 1.0), plain.argsort().argsort(), axis=1)
    if adjust == "tukey" and n_tests > 1:
        tail = _tukey_tail(n_means, df)
        # Tukey's answer lies between the unadjusted one and Bonferroni's.
        pvalues = np.clip(tail(np.abs(ratios)), plain, pvalues)
        low = stats.t.isf(alpha / 2, df)
        for _ in range(40):
            middle = (low + critical) / 2
            is_short = tail(middle) > alpha
            low = np.where(is_short, middle, low)
            critical = np.where(is_short, critical, middle)
    return pvalues, critical


def _tukey_tail(n_means: int, df: Floats) -> Callable[[Floats], Floats]:
    """The chance that the largest t ratio among all pairs exceeds t.

    That is E P(range of k normals > t s sqrt(2)), where df s^2 is chi-squared. The mean is taken
    by the trapezoid rule over the normal scores of s, for all pairs at once: scipy integrates
    anew for each, and takes about a fifth of a second for one critical value.
    """
    ranges = np.linspace(0, 12, 241)
    beyond = interpolate.CubicSpline(ranges, stats.studentized_range.sf(ranges, n_means, np.inf))
    scores = np.linspace(-8, 8, 201)
    weights = special.softmax(-(scores**2) / 2)
    half = df[..., None].clip(None, 1e7) / 2
    scales = np.sqrt(2 * special.gammaincinv(half, special.ndtr(scores)) / half)
    return lambda ratios: beyond(np.minimum(ratios[..., None] * scales, ranges[-1])) @ weights
