"""Data and independent solvers that several test modules share."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm

import molarstats as ms

FORMULA = "y ~ x + z + f"
SCRIPTED_METHODS = ("molar", "hard", "soft", "adaptive", "individual", "pooled")
LASSO_METHODS = ("lasso", "individual_lasso", "trimmed")
families = sm.families
links = sm.families.links


def make_data(seed=0, n_groups=8, n_rows=80):
    """Shuffled rows with unequal groups, where 'g1' alone has another slope for x."""
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(n_groups), n_rows + 7 * np.arange(n_groups)))
    n = len(codes)
    data = pd.DataFrame(
        {
            "g": [f"g{code}" for code in codes],
            "x": rng.normal(1, 1, n),
            "z": rng.uniform(1, 3, n),
            "f": rng.choice(["a", "b", "c"], n),
            "k": rng.integers(1, 5, n),
            "w": rng.uniform(0.5, 2, n),
            "o": rng.normal(0, 0.05, n),
            "school": rng.integers(0, 12, n),
        }
    )
    eta = 0.1 * rng.normal(size=n_groups)[codes] + data.x * np.where(codes == 1, -0.5, 0.3)
    eta = eta - 0.2 * data.z + 0.3 * (data.f == "b")
    return data.assign(
        y=eta + 0.3 * rng.normal(size=n),
        binary=(rng.random(n) < 1 / (1 + np.exp(-eta))).astype(int),
        hits=(hits := rng.binomial(data.k + 2, 1 / (1 + np.exp(-eta)))),
        misses=data.k + 2 - hits,
        share=hits / (data.k + 2),
        visits=rng.poisson(np.exp(eta + 1)),
        positive=rng.gamma(20, (4 + 0.5 * eta) / 20),
    )


@contextlib.contextmanager
def quietly():
    """Silence our own warnings and a peer's, but not those of numpy or pandas about our code."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", module="molarstats")
        warnings.simplefilter("ignore", ms.MolarWarning)
        yield


def fit(data, formula=FORMULA, method="molar", **arguments):
    return ms.ols(formula, data, "g", **arguments).fit(method)


def assert_same(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(
        np.asarray(actual, float), np.asarray(expected, float), rtol=tolerance, atol=tolerance
    )


def weighted_median_by_search(values, weights):
    """The midpoint of the points that minimise the weighted absolute distance."""
    losses = np.array([np.sum(weights * np.abs(values - value)) for value in values])
    best = values[losses <= losses.min() * (1 + 1e-12)]
    return (best.min() + best.max()) / 2
