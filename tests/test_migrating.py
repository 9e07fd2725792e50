"""Each row of the tables of R calls in docs/migrating.md, run as the page has it, against R.

reference/make_migrating_reference.R reads the same tables, and stores R's side.
"""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import families, quietly

import molarstats as ms

REFERENCE = Path(__file__).parent / "reference"
IN_R = json.loads((REFERENCE / "migrating.json").read_text("utf-8"))
PAGE = (Path(__file__).parent.parent / "docs" / "migrating.md").read_text("utf-8")
SECTION = PAGE[PAGE.index("## From lme4") : PAGE.index("## Formulas from R")].replace("\\|", "|")
CALLS = dict(re.findall(r"^\| `(.*?)` \| `(.*?)` \|", SECTION, re.MULTILINE))
MODELS = [call for call in IN_R if "llf" in IN_R[call]]
DRAWS = [call for call in IN_R if call.startswith("simulate")]
INFLUENCE = 'cooks.distance(influence(m, "site"))'

# R's names for our columns. Results that are not listed have R's shape.
F_TEST = {"F value": "statistic", "NumDF": "df_num", "DenDF": "df_denom", "Pr(>F)": "pvalue"}
INTERVAL = {"SE": "std_error", "lower.CL": "lower", "upper.CL": "upper"}
COLUMNS = {
    "coef(summary(m))": {"Estimate": "estimate", "Std. Error": "std_error", "Pr(>|t|)": "pvalue"},
    "ranef(m)$item": {"(Intercept)": "estimate"},
    "anova(m0, m)": {
        "npar": "n_params",
        "AIC": "aic",
        "logLik": "llf",
        "Chisq": "statistic",
        "Pr(>Chisq)": "pvalue",
    },
    "anova(m, type = 3)": F_TEST,
    "anova(m, type = 2)": F_TEST,
    "emmeans(m, ~ f)": {"emmean": "estimate", **INTERVAL},
    "pairs(emmeans(m, ~ f))": {"estimate": "estimate", "p.value": "pvalue", **INTERVAL},
}
CONTEST = "contest(m, diag(6)[2:3, ])"
OTHERS = [call for call in IN_R if call not in (*MODELS, *DRAWS, *COLUMNS, INFLUENCE, CONTEST)]


@pytest.fixture(scope="module")
def run():
    """Evaluate the page's counterpart of an R call."""
    rows = pd.read_csv(REFERENCE / "groupings_rows.csv")
    names = {
        "ms": ms,
        "Binomial": families.Binomial,
        "Poisson": families.Poisson,
        "d": rows,
        "panel": pd.read_csv(REFERENCE / "groupings_panel.csv"),
        "new": rows.head(4).assign(site=[1, 1, -1, -1], item=[10, -1, 10, -1]),
        "r": ms.ols("y ~ f * x + (x | site) + (1 | item)", rows).fit("mixed"),
        "r0": ms.ols("y ~ f + x + (x | site) + (1 | item)", rows).fit("mixed"),
    }

    def evaluate(call):
        with quietly():
            return eval(CALLS[call], names)

    return evaluate


def assert_close(ours, theirs, column=None):
    """lmerTest's denominator df for several constraints depend on how those are written."""
    tolerance = 0.02 if column == "DenDF" else 1e-3
    np.testing.assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), tolerance, 1e-4)


def test_r_has_answered_every_row():
    assert list(CALLS) == list(IN_R)
    assert len(CALLS) == SECTION.count("\n| `")


@pytest.mark.parametrize("call", MODELS)
def test_models(call, run):
    result = run(call)
    expected = IN_R[call]
    errors = np.array(expected["std_error"])
    assert result.llf == pytest.approx(expected["llf"][0], abs=0.02)
    assert (np.abs(result.shared_params - expected["estimate"]) < 0.02 * errors).all()
    np.testing.assert_allclose(result.shared_bse, errors, 0.02)


@pytest.mark.parametrize("call", OTHERS)
def test_values_and_matrices(call, run):
    expected = np.column_stack(list(IN_R[call].values()))
    found = np.atleast_1d(run(call))[:50]  # R's long vectors are stored up to there
    assert_close(found.reshape(expected.shape), expected)


@pytest.mark.parametrize("call", COLUMNS)
def test_tables(call, run):
    table = run(call)
    for theirs, ours in COLUMNS[call].items():
        assert_close(table[ours], IN_R[call][theirs], theirs)


def test_contest(run):
    test = run(CONTEST)
    for theirs, ours in F_TEST.items():
        assert_close(getattr(test, ours), IN_R[CONTEST][theirs][0], theirs)


@pytest.mark.parametrize("call", DRAWS)
def test_draws_have_the_same_distribution(call, run):
    """The page's call has no seed, so the limits are over six standard errors."""
    draws = run(call).head(50)
    mean, sd = np.array([IN_R[call]["mean"], IN_R[call]["sd"]])
    assert (np.abs(draws.mean(axis=1) - mean) < 0.3 * sd).all()
    np.testing.assert_allclose(draws.std(axis=1), sd, 0.22)


def test_influence_is_near_that_of_refits(run):
    found = run(INFLUENCE).cooks_d * (1 - 6 / 32)
    np.testing.assert_allclose(found, IN_R[INFLUENCE]["value"], 0.1, 0.005)
