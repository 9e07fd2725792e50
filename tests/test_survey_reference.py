"""Each group's own design-based fit against R's survey and mitools."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import families, links, quietly

import molarstats as ms

FOLDER = Path(__file__).parent / "reference"
ROWS = pd.read_csv(FOLDER / "survey_rows.csv")
FITS = pd.read_csv(FOLDER / "survey_fits.csv")
COLUMNS = {}
for kind, factors in json.loads((FOLDER / "survey_replicates.json").read_text()).items():
    weights = np.array(factors)[ROWS.school - 1] * ROWS[["w"]].to_numpy()
    ROWS = ROWS.join(pd.DataFrame(weights).add_prefix(f"{kind}_"))
    COLUMNS[kind] = list(ROWS.columns[-weights.shape[1] :])

DESIGNS = {
    "weights": {},
    "strata": {"strata": "region"},
    "clusters": {"clusters": "school"},
    "stratified": {"clusters": "school", "strata": "region"},
    "population": {"clusters": "school", "strata": "region", "fpc": "schools"},
    "fraction": {"strata": "region", "fpc": "share"},
    "implied": {"weights": None, "clusters": "school", "strata": "region", "fpc": "schools"},
    "implied by shares": {"weights": None, "strata": "region", "fpc": "share"},
    **{
        rule: {"clusters": "school", "strata": "lone", "lonely": rule}
        for rule in ("adjust", "certainty", "average")
    },
    **{kind: {"replicates": names, "method": kind} for kind, names in COLUMNS.items()},
    "fay": {"replicates": COLUMNS["fay"], "method": "Fay", "rho": 0.5},
    "mean": {"replicates": COLUMNS["bootstrap"], "method": "bootstrap", "mse": False},
    "scale": {"replicates": COLUMNS["fay"], "scale": 0.3, "rscales": np.arange(1, 17) / 8},
}
PV, XI = {"pv": ["pv1", "pv2", "pv3"]}, {"xi": ["x1", "x2", "x3"]}
MODELS = {
    "linear": ("y ~ x + f", {}),
    "logit": ("binary ~ x", {"family": families.Binomial()}),
    "probit": ("binary ~ x", {"family": families.Binomial(links.Probit())}),
    "poisson": ("visits ~ x + f", {"family": families.Poisson(), "exposure": "time"}),
    "gamma": ("positive ~ x", {"family": families.Gamma(links.Log())}),
    "imputed response": ("pv ~ x + f", {"imputations": PV}),
    "imputed both": ("pv ~ xi + f", {"imputations": PV | XI}),
    "imputed logit": ("binary ~ xi", {"family": families.Binomial(), "imputations": XI}),
}


def build(design, model, data=ROWS):
    formula, arguments = MODELS[model]
    survey = None if design == "none" else ms.Survey(**{"weights": "w"} | DESIGNS[design])
    entry = ms.glm if "family" in arguments else ms.ols
    with quietly() if design == "adjust" else np.errstate():
        return entry(formula, data, "site", survey=survey, subset="wanted", **arguments)


def assert_as_in_r(result, design, model):
    expected = FITS[(FITS.design == design) & (FITS.model == model)]
    found = result.tidy().sort_values(["group", "term"], key=lambda c: c.replace({"f[T.q]": "z"}))
    np.testing.assert_allclose(found.individual, expected.estimate, rtol=1e-6)
    np.testing.assert_allclose(found.individual_std_error, expected.error, rtol=1e-6)
    np.testing.assert_allclose(found.individual_df, expected.df, rtol=1e-5)
    if model.startswith("imputed"):
        np.testing.assert_allclose(found.missing_information, expected.missing, rtol=1e-5)


@pytest.mark.parametrize(("design", "model"), FITS[["design", "model"]].drop_duplicates().values)
def test_own_fits_agree_with_r(design, model):
    assert_as_in_r(build(design, model).fit("individual"), design, model)


@pytest.mark.parametrize(
    ("design", "model", "method"),
    [
        ("population", "linear", "molar"),
        ("fraction", "linear", "adaptive"),
        ("implied", "linear", "mixed"),
        ("jkn", "logit", "molar"),
        ("jkn", "logit", "adaptive"),
        ("jkn", "logit", "mixed"),
        ("fay", "imputed response", "mixed"),
        ("stratified", "imputed both", "molar"),
        ("none", "imputed both", "molar"),
    ],
)
def test_partitions_agree_with_r_and_with_rows_in_memory(design, model, method):
    dask = pytest.importorskip("dask")
    frame = pytest.importorskip("dask.dataframe")
    shuffled = ROWS.sample(frac=1, random_state=0).sort_values("wanted").reset_index(drop=True)
    # The first partition has no row of the subset, and the clusters' dtype drifts.
    pieces = [shuffled[:20], shuffled[20:150].astype({"school": float}), shuffled[150:]]
    data = frame.from_delayed([*map(dask.delayed, pieces)], meta=ROWS[:0], verify_meta=False)
    with dask.config.set(scheduler="synchronous"):
        result = build(design, model, data).fit(method)
    assert_as_in_r(result, design, model)
    whole = build(design, model).fit(method)
    np.testing.assert_allclose(result.params, whole.params, rtol=1e-5)
    np.testing.assert_allclose(result.bse, whole.bse, rtol=1e-5)
    np.testing.assert_allclose(result.shared_conf_int(), whole.shared_conf_int(), rtol=1e-4)


def test_completed_frames_are_the_same_as_columns():
    frames = [ROWS.assign(pv=ROWS[f"pv{k}"], xi=ROWS[f"x{k}"]) for k in (1, 2, 3)]
    survey = ms.Survey("w", **DESIGNS["fay"])
    for data in (ROWS, None):
        model = ms.ols(
            "pv ~ xi + f", data, "site", survey=survey, imputations=frames, subset="wanted"
        )
        assert_as_in_r(model.fit(), "fay", "imputed both")


@pytest.mark.parametrize("design", ["population", "fay"])
def test_arrays_are_the_same_as_columns(design):
    arrays = {
        key: ROWS[value].to_numpy() if key not in ("method", "rho") else value
        for key, value in DESIGNS[design].items()
    }
    survey = ms.Survey(ROWS.w[::-1], **arrays)
    data = ROWS[["y", "x", "f"]]
    model = ms.ols("y ~ x + f", data, ROWS.site.to_numpy(), survey=survey, subset=ROWS.wanted)
    assert_as_in_r(model.fit(), design, "linear")
