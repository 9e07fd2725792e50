"""Tests between nested fits."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, name_some
from molarstats.estimation.comparison import distinct_names, family_name
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit.likelihoods import pearson_excess
from molarstats.hierarchy.coordinates import is_level
from molarstats.inference.joint import JointTest
from molarstats.results.postestimation import contrasts, likelihood, nesting
from molarstats.results.postestimation.combinations import Combinations
from molarstats.results.results import MOLARResults


def anova(*results: MOLARResults) -> pd.DataFrame:
    """Test each of several nested fits against the next larger.

    Parameters
    ----------
    *results : MOLARResults
        Two or more fits of the same rows by one method, in any order. The smallest may also be
        ``pooled``, under ``mixed`` or ``individual``.

    Returns
    -------
    DataFrame
        A row per model, smallest first: ``n_params``, ``llf``, ``aic`` and ``bic``; then from the
        second row on its test against the row above, in the columns of `wald_test_terms`.

    Notes
    -----
    Under ``mixed``, ``pooled`` and ``individual`` the test is the likelihood ratio, and a fit by
    REML is first refitted by maximum likelihood. Where Pearson's dispersion is clearly above the
    likelihood's, as for costs more skewed than a gamma, the ratio is divided by the excess and is
    called ``scaled LR``. Two fits by the default each choose their own variances and outlying
    cells, so their likelihoods differ by more than the added terms. The test is then the F
    test, within the larger fit, that its shared coefficients reduce to the smaller's.

    Examples
    --------
    >>> import molarstats as ms
    >>> data = ms.simulate.regression(20, 30, 3, 0, seed=0).data
    >>> small, large = (ms.ols(f, data, "group").fit() for f in ("y ~ x1", "y ~ x1 + x2 + x3"))
    >>> table = ms.anova(small, large)
    >>> print(table.df_constraint.iloc[1], table.pvalue.iloc[1] < 0.001)
    2.0 True
    """
    if len(results) < 2 or not all(isinstance(result, MOLARResults) for result in results):
        raise MolarError(
            "anova takes two or more results of .fit(), as in anova(small, large). For the terms "
            "of one fit, use its wald_test_terms()."
        )
    estimations = [result._estimation for result in results]
    for estimation in estimations:
        likelihood.require(estimation, "anova")
        nesting.check_same_rows(estimations[0], estimation)
    fitted = [(e, likelihood.comparable(e, "anova")) for e in map(_at_maximum, estimations)]
    fitted.sort(key=lambda pair: (pair[0].fits.n_terms, pair[1].n_params))
    rows: list[dict[str, Any]] = [
        {"n_params": found.n_params, "llf": found.llf, **likelihood.criteria(found, estimation)}
        for estimation, found in fitted
    ]
    for row, ((small, less), (large, more)) in zip(rows[1:], pairwise(fitted), strict=True):
        _check_families(small, large)
        _check_methods(small, large)
        constraints, made = nesting.restriction(small, large)
        if large.method.chooses_model:
            row |= contrasts.as_row(_within_larger(large, constraints))
            continue
        _check_variation(small, large, made)
        _check_groupings(small.schema, large.schema)
        if (added := more.n_params - less.n_params) <= 0:
            raise MolarError("Two of the models have as many parameters. Compare their aic.")
        excess = _pearson_excess(large, more.dispersion)
        test = JointTest(max(2 * (more.llf - less.llf), 0.0) / excess, added, np.inf, added, added)
        row |= contrasts.as_row(test) | {"test": "LR" if excess == 1 else "scaled LR"}
    return pd.DataFrame(rows, pd.Index(_names([each for each, _ in fitted]), name="model"))


def _pearson_excess(estimation: Estimation, dispersion: Floats) -> float:
    fusion = estimation.fusion
    if fusion.joint is not None:
        return fusion.joint.pearson_excess
    quadratic = fusion.quadratic or estimation.fits.quadratic
    return pearson_excess(estimation.fits, quadratic, fusion.params, dispersion)


def _names(estimations: list[Estimation]) -> list[str]:
    """The formulas, with the method or the variation where that is what tells two fits apart."""
    formulas = [each.schema.formula or "model" for each in estimations]
    names = []
    for formula, each in zip(formulas, estimations, strict=True):
        kind = each.options.method if each.fusion.normal is None else each.fusion.normal.variation
        if len(set(map(_described, estimations))) > 1:
            kind, formula = "", f"{formula} ({_described(each)})"
        names.append(f"{formula} ({kind})" if formulas.count(formula) > 1 else formula)
    is_distinct = len(set(names)) == len(names)
    return names if is_distinct else distinct_names([each.schema for each in estimations])


def _at_maximum(estimation: Estimation) -> Estimation:
    """Groups that were added later had no part in the shared estimate."""
    if estimation.schema.is_extended and not estimation.method.chooses_model:
        return likelihood.refitted(estimation, "anova")
    return estimation


def _within_larger(large: Estimation, constraints: contrasts.Constraints) -> JointTest:
    if not len(constraints.weights):
        raise MolarError(
            f"Two of the fits have the same terms, and method={large.options.method!r} chooses for "
            "itself how groups vary. Test that under method='mixed', or with heterogeneity_test()."
        )
    return contrasts.wald_test(Combinations(large), constraints)


def _check_families(small: Estimation, large: Estimation) -> None:
    """An estimated alpha may be zero, which is the Poisson family."""
    kinds = _described(small), _described(large)
    frees_alpha = large.options.estimates_alpha and not large.method.chooses_model
    if kinds[0] != kinds[1] and not (frees_alpha and kinds[0] == "Poisson(Log)"):
        raise MolarError(
            f"The fits have different families, {kinds[0]} and {kinds[1]}. Compare their aic."
        )
    one, other = (
        fit.fits.dispersion * ~np.isfinite(fit.fits.dispersion_df) for fit in (small, large)
    )
    if not np.array_equal(np.nan_to_num(one), np.nan_to_num(other)):
        raise MolarError("The fits were given different values of scale=. Give both the same.")


def _described(estimation: Estimation) -> str:
    known = () if estimation.options.estimates_alpha else ("alpha", "var_power")
    return family_name(estimation.schema.family, known)


def _check_methods(small: Estimation, large: Estimation) -> None:
    if small.method is large.method:
        return
    if large.method.chooses_model or not small.method.is_one_fit:
        raise MolarError(
            f"A fit by method={small.options.method!r} is no special case of one by "
            f"{large.options.method!r}. Fit both by one method, or compare their aic."
        )


def _check_groupings(small: Schema, large: Schema) -> None:
    """The larger must have every further random effect and correlation of the smaller."""
    lacking = _effects(small) - _effects(large)
    if small.ar1 is not None and small.ar1 != large.ar1:
        lacking.add(f"ar1={small.ar1.column!r}")
    if lacking:
        raise MolarError(
            f"The models are not nested: only the smaller has {name_some(sorted(lacking), 2)}. "
            "Give the larger that too, or compare their aic."
        )


def _effects(schema: Schema) -> set[str]:
    return {
        f"({' + '.join(sorted({one, other}))} | {':'.join(sorted(map(str, each.group_columns)))})"
        for each in schema.further
        for one, block in zip(each.columns, each.blocks, strict=True)
        for other in np.array(each.columns)[np.equal(each.blocks, block)].tolist()
    }


def _check_variation(small: Estimation, large: Estimation, made: Floats) -> None:
    """The larger must let groups vary in every way that the smaller does."""
    inner, outer = small.fusion.normal, large.fusion.normal
    if inner is None or outer is None:
        return
    fixed = inner.varying & made[~(outer.varying | is_level(large.fits))].any(axis=0)
    if fixed.any():
        lacking = f"lets {name_some(small.schema.terms[fixed])} vary between groups"
    elif inner.variation == "full" != outer.variation and inner.varying.sum() > 1:
        lacking = "correlates the groups' coefficients"
    else:
        return
    raise MolarError(
        f"The models are not nested: only the smaller {lacking}. Fit both with the same "
        "variation= and varying=, or compare their aic."
    )
