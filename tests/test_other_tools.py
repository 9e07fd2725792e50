"""Results in maketables, and estimators in scikit-learn."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, assert_same, families, fit, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import molarstats as ms
from molarstats.sklearn import MOLARClassifier, MOLARRegressor


def test_etable_sets_fits_beside_statsmodels_in_every_format(data, tmp_path):
    maketables = pytest.importorskip("maketables")
    data = data.assign(f=data.f.replace("c", "c<script>&"))
    result, peer = fit(data), smf.ols(FORMULA, data).fit()
    result.save(tmp_path / "fit.molar")
    models = [
        ms.load(tmp_path / "fit.molar"),
        fit(data, method="pooled"),
        peer,
        fit(data, method="lasso"),
    ]
    table = maketables.ETable(
        models, coef_fmt="b:.4f (se:.4f) [ci95l:.4f]", model_stats=["N", "n_groups", "ll"]
    )
    cells = table.df.droplevel(0)
    assert list(cells.iloc[:5, 1]) == list(cells.iloc[:5, 2])
    assert list(cells.loc["Groups"]) == ["8", "8", "-", "8"]
    assert cells.iloc[-1, 1] == cells.iloc[-1, 2] != cells.iloc[-1, 3] == "-"
    shown = f"{result.shared_params['x']:.4f} ({result.shared_bse['x']:.4f})"
    html = table.make(type="gt").as_raw_html()
    word = [cell.text for row in table.make(type="docx").tables[0].rows for cell in row.cells]
    assert all(shown in text for text in (html, table.make(type="tex"), " ".join(word)))
    assert "<script>" not in html and "&lt;script&gt;&amp;" in html and "f=c<script>&" in word


def test_the_regressor_is_the_ordinary_fit(data):
    X, rows = data[["x", "g", "z", "f"]], data.set_axis([7] * len(data))
    wanted = fit(data, weights="w").predict(data)
    estimator = MOLARRegressor("g", "x + z + f").fit(rows[X.columns], data.y, sample_weight=data.w)
    for each in (estimator, pickle.loads(pickle.dumps(estimator))):
        assert_same(each.predict(X[X.columns[::-1]]), wanted)
    matrix = data[["g", "x", "z"]].to_numpy()
    counts = MOLARRegressor(0, family=families.Poisson()).fit(matrix, data.visits)
    peer = ms.glm("visits ~ x + z", data, "g", families.Poisson()).fit()
    assert_same(counts.predict(matrix), peer.fittedvalues)
    assert not hasattr(clone(counts), "result_")


def test_a_grid_search_over_a_pipeline_finds_that_groups_differ(data):
    columns = make_column_transformer((StandardScaler(), ["x", "z"]), ("passthrough", ["g"]))
    pipeline = make_pipeline(columns, MOLARRegressor(groups=-1))
    grid = {"molarregressor__method": ["pooled", "molar"]}
    search = GridSearchCV(pipeline, grid, cv=KFold(3), error_score="raise").fit(data, data.y)
    assert search.best_params_ == {"molarregressor__method": "molar"}
    assert_same(search.predict(data), fit(data, "y ~ x + z").fittedvalues, 1e-6)


def test_the_classifier_models_the_second_class(data):
    X, y = data[["g", "x"]], data.binary.map({0: "no", 1: "yes"})
    estimator = MOLARClassifier("g").fit(X, y)
    wanted = ms.glm("binary ~ x", data, "g", families.Binomial()).fit().fittedvalues
    assert_same(estimator.predict_proba(X)[:, 1], wanted)
    assert list(estimator.predict(X)) == list(np.where(wanted > 0.5, "yes", "no"))
    assert cross_val_score(estimator, X, y, cv=2, scoring="roc_auc").min() > 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: MOLARRegressor("group").fit(X, y), "groups must name a column"),
        (lambda X, y: MOLARRegressor("g", "np.log(y) ~ x").fit(X, y), "transform y first"),
        (lambda X, y: MOLARRegressor("g").fit(X, y[1:]), "Match them"),
        (lambda X, y: MOLARRegressor("g").fit(X.assign(x=X.x.shift()), y), "'x' is missing"),
        (lambda X, y: MOLARRegressor("g").fit(X, y).predict(X.assign(x=np.nan)), "missing value"),
        (lambda X, y: MOLARRegressor("g").fit(X, y).predict(X[["x"]]), "column 'g'"),
        (lambda X, y: MOLARClassifier("g").fit(X, X.g), "8 classes"),
    ],
)
def test_bad_input_is_refused(data, call, message):
    with quietly(), pytest.raises(ms.MolarError, match=message):
        call(data[["g", "x"]], data.y)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 2**16),
    kind=st.sampled_from(["linear", "counts", "costs", "classes"]),
    method=st.sampled_from(["molar", "adaptive", "mixed", "hard", "pooled", "lasso"]),
    formula=st.sampled_from([None, "x + I(x ** 2)"]),
)
def test_a_whole_weight_equals_repeated_rows(seed, kind, method, formula):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"g": np.arange(360) % 6, "x": rng.normal(size=360)})
    mean = np.exp(X.x * np.where(X.g == 2, -0.5, 0.5) + X.g / 6 - 0.5).to_numpy()
    make, family, y = {
        "linear": (MOLARRegressor, None, rng.normal(mean)),
        "counts": (MOLARRegressor, families.Poisson(), rng.poisson(mean)),
        "costs": (MOLARRegressor, families.Gamma(families.links.Log()), rng.gamma(3, mean)),
        "classes": (MOLARClassifier, None, rng.random(360) < mean / (1 + mean)),
    }[kind]
    estimator = make("g", formula, family=family, method=method)
    weights = rng.integers(0, 5, 360)
    rows = np.repeat(np.arange(360), weights)
    with quietly():
        weighted = clone(estimator).fit(X, y, sample_weight=1.0 * weights).result_
        repeated = clone(estimator).fit(X.iloc[rows], y[rows]).result_
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-5)
    if method != "lasso":
        np.testing.assert_allclose(weighted.shared_bse, repeated.shared_bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "changes", "advice"),
    [
        ({}, {"x": lambda X: X.x.shift()}, "'x' is missing.*impute"),
        ({}, {"y": lambda X: X.y.shift()}, "'y' is missing"),
        ({"formula": "x"}, {"y": lambda X: X.y.shift()}, "'y' is missing"),
        ({}, {"x": np.inf}, "'x' of X.*Mend or remove"),
        ({}, {"x": "text"}, "'x' of X.*formula=.*OneHotEncoder"),
        ({}, {"w": -1.0}, "sample_weight must be"),
        ({}, {"w": np.nan}, "sample_weight must be"),
        ({}, {"w": 0}, "sample_weight must be"),
        ({"formula": "x + offset(x)"}, {}, "take no offset"),
        ({"formula": "."}, {}, "leave out formula="),
        ({"formula": "x + age"}, {}, "column 'age'"),
        ({"formula": "x | g"}, {}, 'write "x'),
        ({"formula": "C(x):C(2 * x):C(3 * x)"}, {}, "of memory"),
        ({"family": families.Binomial()}, {"y": 2}, "Recode it to 0 and 1"),
        ({"ar1": "x"}, {}, "ar1 needs formula="),
        ({"ar1": "year", "formula": "x"}, {}, "ar1 must name a column of X"),
        ({"ar1": "x", "formula": "x", "family": families.Poisson()}, {}, "for linear models"),
    ],
)
def test_advice_names_only_what_an_estimator_has(data, options, changes, advice):
    data = data.assign(**changes)
    with quietly(), pytest.raises(ms.MolarError, match=advice) as caught:
        MOLARRegressor("g", **options).fit(data[["g", "x"]], data.y, data.w)
    message = str(caught.value)
    assert set(re.findall(r"(\w+)=", message)) <= {*MOLARRegressor().get_params(), "transform"}
    assert not re.search(r"endog|exog|_response|_weights|~|to_numeric|with NaN", message)


def test_without_groups_a_bar_between_flags_is_logic(data):
    X = pd.DataFrame({"a": data.x > 0, "b": data.z > data.z.median()})
    with quietly():
        found = MOLARRegressor(formula="(a | b)").fit(X, data.y).predict(X)
    assert_same(found, data.y.groupby(X.a | X.b).transform("mean"))


@pytest.mark.slow
def test_scikit_learn_is_needed_only_for_its_estimators():
    code = "import sys; sys.modules['sklearn'] = None; import molarstats; import molarstats.sklearn"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "molarstats[sklearn]. Install it with: pip install scikit-learn" in done.stderr
