"""On generated awkward frames, whatever can be fitted is, and alike by every route."""

import tempfile
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import statsmodels.formula.api as smf
from helpers import LASSO_METHODS, SCRIPTED_METHODS, assert_same, families, links, quietly
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import molarstats as ms

COLUMNS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "huge": lambda rng, n: 1e7 + 1e3 * rng.normal(size=n),
    "tiny": lambda rng, n: 1e-9 * rng.normal(size=n),
    "constant": lambda rng, n: np.full(n, 3.0),
    "rare": lambda rng, n: 1.0 * (rng.random(n) < 0.1),
    "nullable": lambda rng, n: pd.array(rng.integers(0, 4, n), dtype="Int8"),
    "flag": lambda rng, n: pd.array(rng.random(n) < 0.5, dtype="boolean"),
    "text": lambda rng, n: rng.choice(["a", "b", "c"], n, p=[0.1, 0.8, 0.1]),
}


@st.composite
def frames(draw, group_sizes=(1, 2, 3, 6, 25), columns=tuple(COLUMNS)):
    rng = np.random.default_rng(draw(st.integers(0, 2**20)))
    sizes = draw(st.lists(st.sampled_from(group_sizes), min_size=1, max_size=6))
    kinds = draw(st.lists(st.sampled_from(columns), min_size=1, max_size=3))
    n = sum(sizes)
    data = pd.DataFrame({f"x{k}": COLUMNS[kind](rng, n) for k, kind in enumerate(kinds)})
    formula = f"y ~ {draw(st.sampled_from(['1', '0']))} + " + " + ".join(data)
    data["y"] = rng.poisson(draw(st.sampled_from([0.3, 5.0, 50.0])), n)
    data["g"] = np.repeat(np.arange(len(sizes)), sizes)
    return formula, data.mask(rng.random(data.shape) < draw(st.sampled_from([0.0, 0.1])))


def complete_rows(data):
    clean = data.dropna()
    kinds = clean.dtypes.items()
    return clean.astype({n: kind.numpy_dtype for n, kind in kinds if hasattr(kind, "numpy_dtype")})


def design_of(formula, clean):
    return patsy.dmatrix(formula.split("~")[1], clean, return_type="dataframe")


def is_fittable(formula, data, method):
    """There are rows, some column is not all zero, and without a lasso no more terms than rows."""
    clean = complete_rows(data)
    if clean.empty:
        return False
    exog = design_of(formula, clean)
    return exog.any(axis=None) and (method in LASSO_METHODS or len(exog) >= exog.shape[1])


def fit_or_refusal(case, make, method, **options):
    """Our own warnings are fine. One from numpy would mean a NaN or an overflow inside."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ms.MolarWarning)
        try:
            result = make().fit(method, **options)
        except ms.MolarError:
            if is_fittable(*case, method):
                raise
            return None
        assert np.isfinite(result.params).all(axis=None)
        assert np.isfinite(result.predict(which="linear")).all()
        assert "nan" not in str(result.summary()).split()
        if method in SCRIPTED_METHODS:
            assert np.isfinite(result.conf_int()).all(axis=None)
        assert len(result.diagnostics()) == len(result.params)
        assert len(result.heterogeneity_test()) >= len(result.deviation_test()) / len(result.params)
    return result


@settings(max_examples=150)
@given(
    frames(),
    st.sampled_from(SCRIPTED_METHODS + LASSO_METHODS),
    st.sampled_from(["nonrobust", "HC3"]),
)
def test_least_squares(case, method, cov_type):
    formula, data = case
    result = fit_or_refusal(case, lambda: ms.ols(formula, data, "g"), method, cov_type=cov_type)
    if result is None:
        return
    clean = complete_rows(data)
    assert result.nobs == len(clean)
    exog = design_of(formula, clean)[result.params.columns]
    assert_same(
        result.fittedvalues, (exog * result.params.loc[clean.g].to_numpy()).sum(axis=1), 1e-4
    )
    norms = np.maximum(np.linalg.norm(exog, axis=0), 1e-300)
    for label, own in result.individual_params.iterrows():
        rows = clean.g == label
        peer = np.linalg.lstsq(exog[rows] / norms, clean.y[rows].astype(float), rcond=1e-11)[0]
        assert_same((own * norms).dropna(), peer[own.notna()], 1e-5)


@settings(max_examples=80)
@given(
    frames(),
    st.sampled_from(SCRIPTED_METHODS),
    st.sampled_from(["logit", "probit", "Poisson", "Gamma"]),
)
def test_glms(case, method, name):
    formula, data = case
    family, response = {
        "logit": (families.Binomial(), data.y % 2),
        "probit": (families.Binomial(links.Probit()), data.y.clip(upper=1)),
        "Poisson": (families.Poisson(), data.y),
        "Gamma": (families.Gamma(links.Log()), data.y + 0.5),
    }[name]
    result = fit_or_refusal(
        case, lambda: ms.glm(formula, data.assign(y=response), "g", family), method
    )
    assert result is None or result.nobs == len(data.dropna())


def with_design(data, seed):
    """Add weights, some of them zero, and clusters."""
    rng = np.random.default_rng(seed)
    weights = rng.choice([0.0, 0.5, 3.0], len(data), p=[0.05, 0.5, 0.45])
    return data.assign(w=weights, cluster=rng.integers(0, 5, len(data)))


def model_of(formula, rows, family):
    if family is None:
        return ms.ols(formula, rows, "g", weights="w")
    return ms.glm(formula, rows, "g", family, var_weights="w")


def reloaded(result):
    """The checks at load must let every sound file through."""
    with tempfile.TemporaryDirectory() as folder:
        result.save(f"{folder}/fit")
        return ms.load(f"{folder}/fit")


def assert_same_route(other, result, family):
    """Coefficients are compared in standard errors, since the columns come in any units."""
    assert list(other.params.index) == list(result.params.index)
    assert list(other.params.columns) == list(result.params.columns)
    assert other.nobs == result.nobs
    unit = (result.bse + result.individual_params.abs().fillna(0) + result.params.abs()).to_numpy()
    unit = unit.max(axis=0) + 1e-6
    # A term that no group estimates alone needs the likelihood again, or has no maximum at all.
    is_settled = family is None or result.individual_params.notna().any().all()
    for name in ("individual_params", "individual_bse", *["params"] * bool(is_settled)):
        assert_same(getattr(other, name) / unit, getattr(result, name) / unit, 1e-4)


ROUTE_FAMILIES = st.sampled_from([None, None, families.Poisson(), families.Binomial()])
ROUTE_COVARIANCES = st.sampled_from(["nonrobust", "HC3", "cluster"])


@settings(max_examples=20)
@given(frames(), ROUTE_FAMILIES, ROUTE_COVARIANCES, st.integers(0, 2**20))
def test_partitions_agree_with_rows(case, family, cov_type, seed):
    formula, data = case[0], with_design(case[1], seed)
    assume(is_fittable(formula, data[data.w > 0], "hard"))
    data["y"] = data.y % 2 if isinstance(family, families.Binomial) else data.y
    assume(family is None or len(data) > 30)  # tiny GLMs are separated, and take many passes
    cuts = np.sort(np.random.default_rng(seed).integers(0, len(data) + 1, 2))
    parts = [data.iloc[a:b] for a, b in zip([0, *cuts], [*cuts, len(data)], strict=True)]
    # As a reader would, each partition takes the narrowest dtypes that its own rows allow.
    parts[1] = parts[1].convert_dtypes().astype({"cluster": float})
    parts[2] = parts[2].astype({"g": int}) if parts[2].g.notna().all() else parts[2]
    options = {"cov_kwds": {"groups": "cluster"}} if cov_type == "cluster" else {}
    with quietly(), dask.config.set({"scheduler": "sync", "dataframe.convert-string": False}):
        frame = dd.from_map(lambda n: parts[n], range(3), meta=data[:0], enforce_metadata=False)
        spread, local = (
            model_of(formula, rows, family).fit("individual", cov_type=cov_type, **options)
            for rows in (frame, data)
        )
        assert_same_route(reloaded(spread), local, family)


@settings(max_examples=40)
@given(
    frames((6, 25, 60), ("normal", "constant", "rare", "nullable", "flag", "text")),
    ROUTE_FAMILIES,
    ROUTE_COVARIANCES,
    st.integers(0, 2**20),
)
def test_sites_agree_with_rows(case, family, cov_type, seed):
    formula, data = case[0], complete_rows(with_design(case[1], seed))
    data["y"] = data.y % 2 if isinstance(family, families.Binomial) else data.y
    data = data[data.groupby("g").w.transform("sum") > 0]
    assume(is_fittable(formula, data[data.w > 0], "hard"))

    def fit_at_site(rows):
        clusters = {"groups": rows.cluster} if cov_type == "cluster" else None
        if family is None:
            return smf.wls(formula, rows, weights=rows.w).fit(cov_type=cov_type, cov_kwds=clusters)
        model = smf.glm(formula, rows, family=family, var_weights=rows.w)
        return model.fit(cov_type=cov_type, cov_kwds=clusters, tol=1e-12)

    options = {"cov_kwds": {"groups": "cluster"}} if cov_type == "cluster" else {}
    with quietly():
        try:
            fits = {label: fit_at_site(rows) for label, rows in data.groupby("g")}
        except (ValueError, ZeroDivisionError, np.linalg.LinAlgError):  # statsmodels gives up
            assume(False)
        local = model_of(formula, data, family).fit("individual", cov_type=cov_type, **options)
        fused = ms.from_fits(fits, "individual")
        assert_same_route(reloaded(fused), local, family)
