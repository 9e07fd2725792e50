"""Groups with fewer rows than terms keep only as many equations, and common terms no own errors."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import families, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import molarstats as ms
from molarstats.fusion.base import Covariance
from molarstats.groupfit.source import MemorySource
from molarstats.linalg.roots import householder
from molarstats.linalg.solve import solve_roots


def wide_data(n_groups=40, most_rows=9, n_levels=12, seed=0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_groups), rng.integers(most_rows - 3, most_rows + 1, n_groups))
    x = rng.normal(2, 1, len(g))
    k = rng.integers(0, n_levels, len(g))
    slopes = rng.normal(0.2, 0.15, n_groups) + 3 * (np.arange(n_groups) == 5)
    mean = rng.normal(0, 0.5, n_groups)[g] + rng.normal(0, 0.3, n_levels)[k]
    return pd.DataFrame({"g": g, "x": x, "k": [f"k{level:03}" for level in k]}).assign(
        arm=g % 2,
        t=np.arange(len(g)),
        rater=rng.integers(0, 8, len(g)),
        w=rng.uniform(0.5, 2, len(g)),
        y=mean + slopes[g] * (x - 2) + rng.normal(0, 0.5, len(g)),
        visits=rng.poisson(np.exp(mean + 0.2 * x + 1)),
        cured=rng.binomial(1, 1 / (1 + np.exp(-2 * mean))),
    )


DATA = wide_data()
X_ALONE = {"varying": ["x"]}
MODELS = {
    "mixed": ("y ~ x + k + arm", {}, "mixed", X_ALONE),
    "molar": ("y ~ x + k + arm", {"weights": "w"}, "molar", X_ALONE),
    "adaptive": ("y ~ x + k", {}, "adaptive", X_ALONE),
    "all vary": ("y ~ x + k", {}, "molar", {"variation": "diagonal"}),
    "threshold": ("y ~ x + k", {}, "molar", X_ALONE | {"threshold": 1.0}),
    "no intercept": ("y ~ 0 + k + x", {}, "mixed", X_ALONE),
    "robust": ("y ~ x + k", {}, "mixed", X_ALONE | {"cov_type": "HC1"}),
    "serial": ("y ~ x + k", {"ar1": "t"}, "mixed", X_ALONE),
    "crossed": ("y ~ x + k + (x | g) + (1 | rater)", {}, "molar", {}),
    "nested": ("y ~ x + k + (x | g) + (1 | g:rater)", {}, "mixed", {}),
    "counts": ("visits ~ x + k", {"family": families.Poisson()}, "molar", X_ALONE),
    "robust counts": (
        "visits ~ x + k",
        {"family": families.Poisson()},
        "mixed",
        X_ALONE | {"cov_type": "HC0"},
    ),
    "binary": ("cured ~ x + k + (1 | g)", {"family": families.Binomial()}, "mixed", {}),
    "quadrature": ("cured ~ x + k + (1 | g)", {"family": families.Binomial()}, "molar", {}),
}
ROWS = DATA.iloc[::25].assign(g=lambda rows: rows.g.where(rows.g > 5, 999))
VIEWS = {
    "params": lambda r: r.params,
    "bse": lambda r: r.bse,
    "conf_int": lambda r: r.conf_int(),
    "shared": lambda r: r.shared_table(),
    "own": lambda r: r.individual_params,
    "diagnostics": lambda r: r.diagnostics(),
    "llf": lambda r: r.llf,
    "prediction": lambda r: r.get_prediction(ROWS).summary_frame(),
    "levels": lambda r: r.level_table(),
    "components": lambda r: r.variance_components(),
    "effects": lambda r: r.random_effects(),
    "heterogeneity": lambda r: r.heterogeneity_test(),
    "outliers": lambda r: r.outlier_test(),
    "terms": lambda r: r.wald_test_terms(type=2),
    "two groups": lambda r: r.t_test("x", group=3, versus=4).sd,
    "margeff": lambda r: r.get_margeff(),
    "influence": lambda r: r.get_influence(),
    "added": lambda r: r.add_group(DATA[DATA.g < 2].assign(g=lambda d: d.g + 100)).bse,
}


def fitted(name):
    formula, arguments, method, options = MODELS[name]
    make = ms.glm if "family" in arguments else ms.ols
    return make(formula, DATA, "g", **arguments).fit(method, **options)


def numbers(view, result):
    try:
        found = view(result)
    except ms.MolarError as error:
        return str(error)
    return pd.DataFrame(found).select_dtypes("number") if np.ndim(found) else found


@pytest.mark.parametrize("name", MODELS)
def test_short_roots_give_what_square_ones_do(name, monkeypatch, tmp_path):
    with quietly():
        short = fitted(name)
        found = {key: numbers(view, short) for key, view in VIEWS.items()}
        assert "Shared coefficients" in str(short.summary())
        short.save(tmp_path / "fit.molar")
        assert_allclose(ms.load(tmp_path / "fit.molar").bse, short.bse)
        monkeypatch.setattr(MemorySource, "height", property(lambda self: len(self.rows.table)))
        square = fitted(name)
        expected = {key: numbers(view, square) for key, view in VIEWS.items()}
    assert square._estimation.fits.root.shape[1] == len(square.shared_params)
    assert short._estimation.fits.root.shape[1] == 9 or name == "nested"
    assert sum(isinstance(each, str) for each in expected.values()) <= 3
    for key, each in expected.items():
        if isinstance(each, str):
            assert found[key] == each
        else:
            assert_allclose(found[key], each, rtol=2e-3, atol=1e-5, err_msg=key)


def test_small_groups_are_tested_for_outliers_given_the_common_terms():
    data = wide_data(n_groups=80, n_levels=25)
    with quietly():
        result = ms.ols("y ~ x + k + arm", data, "g").fit("mixed", varying=["x"])
        found = result.outlier_test()
        effects = result.shared_params.filter(like="k[").rename(lambda name: name[4:-1])
        offset = data.k.map(effects).fillna(0.0)
        by_hand = ms.ols("y ~ x + arm", data.assign(y=data.y - offset + offset.mean()), "g")
        expected = by_hand.fit("mixed").outlier_test()
    assert found.query("reject").index.tolist() == [(5, "x")]
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)
    assert "5 is high in x" in " ".join(str(result.summary()).split())
    assert len(result.deviation_test()) == 80 * (len(result.shared_params) + 1)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_a_short_root_is_solved_as_its_triangle(seed, n_rows):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(5, n_rows + 1, 9)) * (rng.random((5, n_rows + 1, 9)) < 0.3)
    rows *= 10.0 ** rng.integers(-4, 5, 9)
    rows[:, -1] = 0
    short = solve_roots(rows)
    square = solve_roots(householder(rows))
    assert_array_equal(short.rank, square.rank)
    assert_array_equal(short.estimable, square.estimable)
    assert_allclose(short.params[short.estimable], square.params[short.estimable], atol=1e-5)
    assert_allclose(short.residual, square.residual, atol=1e-12 * np.sum(rows[:, :, -1] ** 2))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(0, 5))
def test_common_terms_have_the_shared_error_alone(seed, n_varying):
    rng = np.random.default_rng(seed)
    varying = rng.permutation(5) < n_varying
    shared, basis = rng.normal(size=(2, 5, 5))
    loading = rng.normal(size=(3, n_varying, 5))
    own = rng.normal(size=(3, n_varying, 4))
    cells = Covariance(shared @ shared.T, loading, own @ own.swapaxes(1, 2), basis, varying)
    roots = np.tile(np.hstack([shared, np.zeros((5, 4))]), (3, 1, 1))
    roots[:, varying] = np.dstack([loading @ shared, own])
    roots = basis @ roots
    assert_allclose(cells.variances(), (roots**2).sum(axis=2))
    assert_allclose(cells.on_user_scale().variances(), (roots**2).sum(axis=2))
    for n_rows in (4, 50_000):
        rows = rng.normal(size=(n_rows, 5))
        groups = rng.integers(0, 3, n_rows)
        expected = (np.einsum("ni,nij->nj", rows, roots[groups]) ** 2).sum(axis=1)
        assert_allclose(cells.of_rows(rows, groups), expected)


@pytest.mark.parametrize("method", ["mixed", "molar", "adaptive"])
def test_memory_stays_below_one_matrix_of_terms_for_each_group(method):
    data = wide_data(n_groups=600, most_rows=6, n_levels=150)
    tracemalloc.start()
    with quietly():
        result = ms.ols("y ~ x + k", data, "g").fit(method, varying=["x"])
        result.conf_int()
        result.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 600 * 151**2


def test_the_memory_limit_counts_the_equations_that_the_method_keeps():
    data = wide_data(n_groups=300, most_rows=6, n_levels=80)
    limit = 6 * 8 * 300 * 81**2 / 4
    model = ms.ols("y ~ x + k", data, "g", memory_limit=limit)
    one_large = data.assign(g=data.g.clip(lower=30))
    with quietly():
        assert model.fit("mixed", varying=["x"]).converged
        assert len(ms.compare(model, {"x": {"method": "mixed", "varying": ["x"]}})) == 1
    for refused in (
        lambda: model.fit("mixed"),
        lambda: model.fit("hard"),
        lambda: ms.compare(model, ["pooled"]),
        lambda: ms.ols("y ~ x + k", one_large, "g", memory_limit=limit).fit(varying=["x"]),
        lambda: ms.negativebinomial("visits ~ x + k", data, "g", memory_limit=limit).fit(),
    ):
        with pytest.raises(ms.MolarError, match="over the limit of 23.6 MB"):
            refused()


def test_one_large_group_changes_no_other_groups_own_fit():
    """The others' roots are then square, and mostly zeros."""
    data = wide_data(n_groups=60, most_rows=12, n_levels=12)
    data["g"] = data.g.clip(upper=50)
    with quietly():
        own = ms.ols("y ~ x + k", data, "g").fit("individual")._estimation.fits
    design = np.column_stack([pd.get_dummies(data.k, dtype=float), data.x])
    for group in range(51):
        rows = (data.g == group).to_numpy()
        params, _, rank, _ = np.linalg.lstsq(design[rows], data.y[rows], rcond=1e-10)
        assert own.rank[group] == rank
        residual = data.y[rows] - design[rows] @ params
        assert_allclose(own.deviance[group], residual @ residual, atol=1e-12)
        has_slope = np.linalg.matrix_rank(design[rows, :-1]) < rank
        assert_allclose(own.params[group, -1], params[-1] if has_slope else np.nan)
