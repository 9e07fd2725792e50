"""The mixed-model peers: lme4 through Rscript, and statsmodels' MixedLM."""

import hashlib
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

SCRIPT = Path(__file__).with_name("lme4_fit.R")


def lme4(
    endog: np.ndarray,
    columns: np.ndarray,
    groups: np.ndarray,
    train: np.ndarray,
    family: str = "gaussian",
    intercept: bool = True,
    cache: Path | None = None,
    variation: str = "diagonal",
) -> tuple[np.ndarray, float]:
    """Return every row's linear predictor and the seconds that the fit took."""
    rows = pd.DataFrame(columns).add_prefix("x")
    rows = rows.assign(y=endog, group=pd.factorize(groups)[0], train=train.astype(int))
    text = (rows.assign(constant=1) if intercept else rows).to_csv(index=False)
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "rows.csv")
        name = f"{hashlib.sha256(text.encode()).hexdigest()[:20]}-{variation}.csv"
        answer = Path(cache or folder, name)
        if not answer.exists():
            source.write_text(text)
            subprocess.run(["Rscript", SCRIPT, source, family, variation, answer], check=True)
        found = pd.read_csv(answer)
    return found["predictor"].to_numpy(), float(found["seconds"].iloc[0])


def mixed_lm(
    endog: np.ndarray, columns: np.ndarray, groups: np.ndarray, train: np.ndarray
) -> tuple[np.ndarray, float]:
    """The same model by statsmodels. The predictor is NaN if the fit fails or does not converge."""
    exog = np.column_stack([np.ones(len(endog)), columns])
    n_terms = exog.shape[1]
    free = MixedLMParams.from_components(np.ones(n_terms), np.eye(n_terms))
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = MixedLM(endog[train], exog[train], groups[train], exog[train]).fit(free=free)
            effects = pd.DataFrame(fit.random_effects).T.reindex(groups).fillna(0.0).to_numpy()
        except (np.linalg.LinAlgError, ValueError):
            return np.full(len(endog), np.nan), time.perf_counter() - start
    predictor = ((fit.fe_params + effects) * exog).sum(axis=1)
    return predictor if fit.converged else predictor * np.nan, time.perf_counter() - start
