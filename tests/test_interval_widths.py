"""In every scenario of the coverage benchmark, intervals cover without being wide."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from helpers import quietly

import molarstats as ms

BENCHMARK = runpy.run_path(str(Path(__file__).parent.parent / "benchmarks/interval_coverage.py"))
SCENARIOS = BENCHMARK["SCENARIOS"]
METHODS = ("molar", "adaptive")
# The most that the cells' mean width may be, over that of the groups' own intervals.
WIDTHS = {
    "sparse, large": 0.45,
    "none": 0.35,
    "all terms": 1.02,
    "dense small": 0.75,
    "2 to 3 errors": 0.72,
    "correlated": 0.4,
    "unequal sizes": 0.38,
    "5 groups": 0.8,
    "heavy tails, HC3": 0.38,
    "logistic": 0.55,
    "Poisson": 0.57,
}
pytestmark = pytest.mark.slow


@cache
def limits(name, method):
    """The cells' and the shared limits less the truth, and the own intervals' mean width."""
    arguments = SCENARIOS[name]
    cells = []
    shared = []
    own = []
    for seed in range(4):
        truth = BENCHMARK["draw"](arguments, seed)
        model = ms.MOLAR(truth.endog, truth.exog, truth.groups, arguments.get("family"))
        with quietly():
            result = model.fit(method, cov_type="HC3" if "rough" in arguments else "nonrobust")
        cells.append(result.conf_int().to_numpy() - truth.params.to_numpy().reshape(-1, 1))
        shared.append(result.shared_conf_int().to_numpy() - truth.shared_params.to_numpy()[:, None])
        own.append(np.diff(result.conf_int(kind="individual")).mean())
    return np.vstack(cells), np.vstack(shared), np.mean(own)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SCENARIOS)
def test_the_cells_intervals_cover_and_are_short(name, method):
    cells, _, own = limits(name, method)
    assert np.mean(cells.prod(axis=1) < 0) > 0.93
    assert np.diff(cells).mean() < WIDTHS[name] * own


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", [name for name in SCENARIOS if name != "all terms"])
def test_shared_intervals_are_as_wide_as_the_true_errors_ask(name, method):
    """The true error is itself measured to 8%, from 80 estimates."""
    shared = limits(name, method)[1]
    error = np.sqrt(np.mean(shared.mean(axis=1) ** 2))
    assert 0.8 < np.diff(shared).mean() / (2 * 1.96 * error) < 1.35
