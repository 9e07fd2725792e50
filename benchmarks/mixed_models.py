"""The mixed-model peer: lme4, through Rscript."""

import hashlib
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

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
