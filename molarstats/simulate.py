"""The paper's data generator, with the variations used to study the methods."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.deferred import sm_families
from molarstats.design.response import Family, check_family
from molarstats.errors import MolarError, check_choice
from molarstats.estimation.arguments import number, whole_number
from molarstats.groupfit.families import mean_of

__all__ = ["Simulation", "coefficients", "regression"]

Seed = int | np.random.Generator | None


@dataclass(frozen=True)
class Simulation:
    """Simulated rows and the truth behind them.

    Attributes
    ----------
    endog, exog, groups : ndarray
        The arguments of `molarstats.MOLAR`.
    params : DataFrame
        The true coefficients, by group and term.
    shared_params : Series
    deviates : DataFrame
        The cells that were given a sparse deviation.

    Examples
    --------
    >>> import molarstats as ms
    >>> truth = ms.simulate.regression(n_groups=20, n_rows=50, n_terms=8, sparsity=1, seed=0)
    >>> truth.data.shape, truth.params.shape
    ((1000, 10), (20, 8))
    """

    endog: Floats
    exog: Floats
    groups: Ints
    params: pd.DataFrame
    shared_params: pd.Series
    deviates: pd.DataFrame

    @property
    def data(self) -> pd.DataFrame:
        """The rows as a frame, with columns ``x1``, ``x2``, ..., ``y`` and ``group``."""
        frame = pd.DataFrame(self.exog, columns=self.params.columns)
        return frame.assign(y=self.endog, group=self.groups)

    @property
    def formula(self) -> str:
        """The true model's formula, which has no intercept."""
        return "y ~ 0 + " + " + ".join(self.params.columns)

    def error(self, params: Any) -> float:
        """Measure estimates against the truth.

        Parameters
        ----------
        params : array or DataFrame of shape (groups, terms)

        Returns
        -------
        float
            The l1 distance, averaged over groups.

        Examples
        --------
        >>> import molarstats as ms
        >>> truth = ms.simulate.regression(n_groups=20, n_rows=50, n_terms=8, sparsity=1, seed=0)
        >>> model = ms.ols(truth.formula, truth.data, "group")
        >>> truth.error(model.fit().params) < truth.error(model.fit("individual").params)
        True
        """
        return float(np.abs(np.asarray(params) - self.params.to_numpy()).sum(axis=1).mean())


def coefficients(
    n_groups: int,
    n_terms: int,
    sparsity: int,
    shared_sparsity: int | None = None,
    seed: Seed = None,
) -> tuple[Floats, Floats]:
    """Draw a shared vector on the unit sphere, and groups that differ from it in a few terms.

    Each group redraws `sparsity` random terms, scaled so that its vector keeps length 1.

    Parameters
    ----------
    n_groups, n_terms, sparsity : int
        The paper's M, d and s.
    shared_sparsity : int, optional
        The number of non-zeros in the shared vector. If given, deviations are normal with the
        typical size of those non-zeros, and lengths are not kept.
    seed : int or Generator, optional

    Returns
    -------
    shared : ndarray of shape (n_terms,)
    params : ndarray of shape (n_groups, n_terms)

    Examples
    --------
    >>> import molarstats as ms
    >>> shared, params = ms.simulate.coefficients(n_groups=4, n_terms=10, sparsity=2, seed=0)
    >>> (params != shared).sum(axis=1).tolist()
    [2, 2, 2, 2]
    """
    whole_number("n_groups", n_groups, 1)
    whole_number("n_terms", n_terms, 1)
    number("sparsity", whole_number("sparsity", sparsity, 0), 0, n_terms, "[]")
    generator = np.random.default_rng(seed)
    shared = generator.standard_normal(n_terms)
    if shared_sparsity is not None:
        whole_number("shared_sparsity", shared_sparsity, 1)
        number("shared_sparsity", shared_sparsity, 1, n_terms, "[]")
        shared[generator.permutation(n_terms)[shared_sparsity:]] = 0.0
    shared /= np.linalg.norm(shared)
    params = np.tile(shared, (n_groups, 1))
    for own in params if sparsity else ():
        terms = generator.choice(n_terms, sparsity, replace=False)
        draws = generator.standard_normal(sparsity)
        if shared_sparsity is None:
            own[terms] = draws * np.linalg.norm(shared[terms]) / np.linalg.norm(draws)
        else:
            own[terms] += draws / np.sqrt(shared_sparsity)
    return shared, params


def regression(
    n_groups: int = 30,
    n_rows: int = 500,
    n_terms: int = 50,
    sparsity: int = 3,
    *,
    noise: float = 0.1,
    family: Family | None = None,
    dense: float = 0.0,
    correlation: float | Literal["random"] = 0.0,
    sizes: Literal["equal", "dirichlet"] = "equal",
    shared_sparsity: int | None = None,
    seed: Seed = None,
) -> Simulation:
    """Simulate the paper's regression: normal columns, and coefficients from `coefficients`.

    Parameters
    ----------
    n_groups, n_rows, n_terms, sparsity : int
        The paper's M, n, d and s. Its main setting is 30, 5000, 300 and 20.
    noise : float
        The standard deviation of Gaussian noise.
    family : statsmodels family, optional
        Gaussian (the default), Binomial or Poisson.
    dense : float
        The standard deviation of a further small deviation in every cell.
    correlation : float or "random"
        The AR(1) correlation of neighbouring columns, or the paper's design in which each group
        has its own random covariance with eigenvalues from 1 to 5.
    sizes : {"equal", "dirichlet"}
        With ``"dirichlet"``, the rows are shared out unevenly, at least ``2 * n_terms`` each.
    shared_sparsity : int, optional
        See `coefficients`.
    seed : int or Generator, optional

    Returns
    -------
    Simulation

    Examples
    --------
    >>> import molarstats as ms
    >>> truth = ms.simulate.regression(n_groups=5, n_rows=40, n_terms=3, sparsity=1, seed=0)
    >>> truth.formula
    'y ~ 0 + x1 + x2 + x3'
    >>> truth.data.columns.tolist()
    ['x1', 'x2', 'x3', 'y', 'group']
    """
    check_choice("sizes", sizes, ("equal", "dirichlet"))
    generator = np.random.default_rng(seed)
    shared, params = coefficients(n_groups, n_terms, sparsity, shared_sparsity, generator)
    deviates = params != shared
    dense = number("dense", dense, 0, np.inf, "[)")
    params += dense * generator.standard_normal(params.shape)
    counts = np.full(n_groups, whole_number("n_rows", n_rows, 1))
    if sizes == "dirichlet":
        shares = generator.dirichlet(np.ones(n_groups))
        counts = np.maximum(np.rint(shares * counts.sum()).astype(int), 2 * n_terms)
    exog = generator.standard_normal((counts.sum(), n_terms))
    predictors = []
    for block, own in zip(np.split(exog, np.cumsum(counts)[:-1]), params, strict=True):
        if correlation:
            block[:] = block @ _covariance_root(n_terms, correlation, generator)
        predictors.append(block @ own)
    noise = number("noise", noise, 0, np.inf, "[)")
    family = family and check_family(family)
    endog = draw(family, mean_of(family, np.concatenate(predictors)), noise, generator)
    terms = [f"x{k + 1}" for k in range(n_terms)]
    return Simulation(
        endog,
        exog,
        np.repeat(np.arange(n_groups), counts),
        pd.DataFrame(params, columns=terms),
        pd.Series(shared, terms),
        pd.DataFrame(deviates, columns=terms),
    )


def _covariance_root(
    n_terms: int, correlation: float | str, generator: np.random.Generator
) -> Floats:
    steps = np.arange(n_terms)
    if isinstance(correlation, str):
        check_choice("correlation", correlation, ("random",))
        rotation = np.linalg.qr(generator.standard_normal((n_terms, n_terms)))[0]
        return (rotation * np.sqrt(1 + 4 * steps / n_terms)).T
    correlation = number("correlation", correlation, -1, 1, "()")
    return np.linalg.cholesky(correlation ** np.abs(steps[:, None] - steps)).T


def draw(
    family: Family | None, mean: Floats, noise: float, generator: np.random.Generator
) -> Floats:
    """Responses with these means. `noise` is the standard deviation of Gaussian ones."""
    if family is None or isinstance(family, sm_families.Gaussian):
        return mean + noise * generator.standard_normal(mean.shape)
    if isinstance(family, sm_families.Binomial):
        return (generator.random(mean.shape) < mean).astype(float)
    if isinstance(family, sm_families.Poisson):
        return generator.poisson(mean).astype(float)
    raise MolarError(f"family must be Gaussian, Binomial or Poisson, not {type(family).__name__}.")
