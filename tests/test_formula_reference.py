"""The groupings, times and series are those of lme4 and nlme: R's estimates give R's likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.groupings import cases

from molarstats.design import newdata

TOO_LARGE = ("InstEval", "egsingle", "gapminder", "Cigar")


def marginal_covariance(case, design):
    rows = design.rows
    correlation = np.eye(len(rows.endog))
    if rows.times is not None:
        distances = np.abs(rows.times[:, None] - rows.times)
        correlation = case.r["rho"] ** distances * (rows.series[:, None] == rows.series)
    scale = case.r["sigma"] / np.sqrt(
        np.ones(len(rows.endog)) if rows.weights is None else rows.weights
    )
    covariance = correlation * np.outer(scale, scale)
    for grouping, effect in zip(design.schema.groupings, rows.effects, strict=True):
        terms = list(grouping.columns)
        between = case.r["cov_re"][grouping.name].loc[terms, terms].to_numpy()
        assert not between[np.not_equal.outer(grouping.blocks, grouping.blocks)].any()
        same_level = effect.codes[:, None] == effect.codes
        covariance += same_level * (effect.columns.T @ between @ effect.columns)
    return covariance


@pytest.mark.parametrize(
    "case", [c for c in cases("lmer", "lme", "gls") if not c.name.startswith(TOO_LARGE)], ids=str
)
def test_linear_designs_give_rs_likelihood(case):
    design = case.model()._design
    rows = design.rows
    root = np.linalg.cholesky(marginal_covariance(case, design))
    offset = 0 if rows.offset is None else rows.offset
    residuals = rows.endog - offset - rows.exog.T @ case.r["coef"][list(design.schema.columns)]
    white = np.linalg.solve(root, np.column_stack([rows.exog.T, residuals]))
    deviance = len(root) * np.log(2 * np.pi) + 2 * np.log(np.diag(root)).sum()
    deviance += white[:, -1] @ white[:, -1]
    if case.fit.get("reml", True):
        deviance += np.linalg.slogdet(white[:, :-1].T @ white[:, :-1] / (2 * np.pi))[1]
    assert_allclose(-deviance / 2, case.r["llf"], atol=1e-5)


@pytest.mark.parametrize("case", [c for c in cases() if c.name != "InstEval"], ids=str)
def test_names_and_new_rows_are_rs(case):
    schema = case.model()._schema
    assert set(schema.columns) == set(case.r["coef"].index)
    assert {g.name: set(g.columns) for g in schema.groupings} == {
        name: set(covariance) for name, covariance in case.r["cov_re"].items()
    }
    for grouping in schema.groupings:
        assert set(case.r["modes"][grouping.name].index.unique("label")) <= set(grouping.labels)
    new = newdata.rows_to_predict(schema, case.data.iloc[case.r["rows"]], shared=True)
    linear = new.exog @ case.r["coef"][list(schema.columns)] + new.offset
    assert_allclose(
        schema.family.link.inverse(linear) if schema.family else linear, case.r["shared"]
    )
