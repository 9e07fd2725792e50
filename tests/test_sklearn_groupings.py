"""Estimators with lme4's bars and ar1, and pickles of such fits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, families, quietly
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold

import molarstats as ms
from molarstats.sklearn import MOLARClassifier, MOLARRegressor

CROSSED = "x + (x | subject) + (1 | item)"


@pytest.fixture(scope="module")
def trials():
    rng = np.random.default_rng(0)
    subject, item = np.divmod(np.arange(16 * 12), 12)
    x = rng.normal(size=len(item))
    slopes = rng.normal(0.5, 0.4, 16)
    mean = rng.normal(size=16)[subject] + rng.normal(size=12)[item] + slopes[subject] * x
    columns = {"subject": subject, "item": [f"i{k}" for k in item], "x": x, "time": item}
    return pd.DataFrame(columns).assign(y=mean + rng.normal(0, 0.7, len(x)))


@pytest.mark.parametrize("method", ["mixed", "molar"])
@pytest.mark.parametrize("groups", [None, "subject", "item", 0])
def test_a_regressor_with_bars_is_the_ordinary_fit(trials, groups, method):
    X = trials.drop(columns="y")
    main = "subject" if groups == 0 else groups
    wanted = ms.ols(f"y ~ {CROSSED}", trials, main).fit(method)
    estimator = clone(MOLARRegressor(groups, CROSSED, method=method)).fit(X, trials.y)
    assert list(estimator.feature_names_in_) == list(X.columns)
    assert estimator.result_.params.index.equals(wanted.params.index)
    for each in (estimator, pickle.loads(pickle.dumps(estimator))):
        assert_same(each.predict(X[X.columns[::-1]]), wanted.fittedvalues)


def test_bars_name_the_columns_of_an_array(trials):
    X = trials[["subject", "time", "x"]].to_numpy()
    estimator = MOLARRegressor(formula="x2 + (1 | x0) + (1 | x1)", method="mixed").fit(X, trials.y)
    wanted = ms.ols("y ~ x + (1 | subject) + (1 | time)", trials).fit("mixed")
    assert_same(estimator.predict(X), wanted.fittedvalues, 1e-6)


def test_a_classifier_takes_bars(trials):
    X, right = trials.drop(columns="y"), "x + (1 | subject) + (1 | item)"
    model = ms.glm(f"I(1.0 * (y > 0)) ~ {right}", trials, family=families.Binomial())
    with quietly():  # some subjects' own fits are separated
        estimator = MOLARClassifier(formula=right, method="mixed").fit(X, trials.y > 0)
        wanted = model.fit("mixed").fittedvalues
    assert_same(estimator.predict_proba(X)[:, 1], wanted)


def test_an_unseen_label_has_no_effect(trials):
    X = trials.drop(columns="y")
    estimator = MOLARRegressor(formula=CROSSED, method="mixed").fit(X, trials.y)
    result = estimator.result_
    with pytest.warns(ms.MolarWarning):
        neither = estimator.predict(X.assign(subject=99, item="new"))
    assert_same(neither, result.shared_params["Intercept"] + result.shared_params["x"] * X.x)
    with quietly():
        no_item = estimator.predict(X.assign(item="new"))
    own = result.params.loc[X.subject]
    assert_same(no_item, own["Intercept"].to_numpy() + own["x"].to_numpy() * X.x)


def test_with_bars_a_whole_weight_equals_repeated_rows(trials):
    X, weights = trials.drop(columns="y"), np.random.default_rng(1).integers(0, 4, len(trials))
    rows = np.repeat(np.arange(len(X)), weights)
    estimator = MOLARRegressor(formula=CROSSED, method="mixed")
    weighted = clone(estimator).fit(X, trials.y, sample_weight=weights)
    repeated = clone(estimator).fit(X.iloc[rows], trials.y.iloc[rows])
    assert_same(weighted.predict(X), repeated.predict(X), 1e-4)


@pytest.mark.parametrize("term", ["bs(x, df=5)", "0 + cr(x, df=4)", "I(x > x.median())"])
def test_knots_and_summaries_count_a_whole_weight_as_repeated_rows(trials, term):
    X = trials.drop(columns="y")
    weights = np.where(X.x > 0.5, 4, 1)
    rows = np.repeat(np.arange(len(X)), weights)
    estimator = MOLARRegressor(formula=f"{term} + (1 | subject)", method="mixed")
    weighted = clone(estimator).fit(X, trials.y, sample_weight=weights)
    repeated = clone(estimator).fit(X.iloc[rows], trials.y.iloc[rows])
    assert_same(weighted.predict(X), repeated.predict(X), 1e-6)
    with pytest.raises(ms.MolarError, match="needs about"):
        estimator.fit(X, trials.y, sample_weight=1e12 * weights)


def test_a_grid_search_finds_the_further_grouping(trials):
    grid = {"formula": ["x + (x | subject)", CROSSED]}
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(MOLARRegressor(method="mixed"), grid, cv=folds, error_score="raise")
    with quietly():
        search.fit(trials.drop(columns="y"), trials.y)
    assert search.best_params_ == {"formula": CROSSED}


@pytest.mark.parametrize("ar1", ["time", 3])
@pytest.mark.parametrize(("groups", "right"), [("subject", "x"), (None, "x + (1 | subject)")])
def test_ar1_is_passed_on_and_its_weights_are_inverse_variances(trials, ar1, groups, right):
    X, weights = trials.drop(columns="y"), 1 + trials.index % 2
    estimator = clone(MOLARRegressor(groups, right, method="mixed", ar1=ar1))
    assert estimator.get_params()["ar1"] == ar1
    estimator.fit(X, trials.y, sample_weight=weights)
    wanted = ms.ols(f"y ~ {right}", trials, groups, weights=weights, ar1="time").fit("mixed")
    assert estimator.result_.rho == pytest.approx(wanted.rho)
    assert_same(estimator.predict(X), wanted.predict(X))


@pytest.mark.parametrize("method", ["mixed", "molar"])
@pytest.mark.parametrize(("right", "ar1"), [(CROSSED, None), ("x + (1 | subject)", "time")])
def test_load_opens_a_pickle_with_groupings_or_ar1(trials, right, ar1, method, tmp_path):
    result = ms.ols(f"y ~ {right}", trials, ar1=ar1).fit(method)
    wanted = result.tidy()  # fills the cached properties
    (tmp_path / "fit.pkl").write_bytes(pickle.dumps(result))
    loaded = ms.load(tmp_path / "fit.pkl", trust=True)
    pd.testing.assert_frame_equal(loaded.tidy(), wanted)
    assert_same(loaded.resid, result.resid)
    assert_same(loaded.predict(trials), result.predict(trials))
