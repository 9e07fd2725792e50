"""The part of the results class that checks the model, and draws from it."""

from functools import cached_property
from typing import Any

import pandas as pd

from molarstats.estimation.pipeline import Estimation
from molarstats.results.plots import diagnostics as plots
from molarstats.results.postestimation import checks, explained, influence, simulation


class DiagnosticViews:
    _estimation: Estimation

    @property
    def rsquared_marginal(self) -> float:
        """The share of the variance that the shared terms explain (Nakagawa and Schielzeth)."""
        return explained.rsquared(self._estimation)[0]

    @property
    def rsquared_conditional(self) -> float:
        """The share that the shared terms, random effects and outlying cells explain together."""
        return explained.rsquared(self._estimation)[1]

    def get_influence(self) -> pd.DataFrame:
        """How far each group moves the shared coefficients, without a refit for each.

        Every group gets a Newton step from the full fit, and those that move it most are refitted.
        It warns if the steps of the others are in doubt. Further groupings need the rows.

        Returns
        -------
        DataFrame
            By group. ``dfb_<term>`` is the shared estimate less that without the group, over
            `shared_bse`. ``cooks_d`` is that change's squared Mahalanobis length, per term.

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> data["y"] += 2 * data.x1 * (data.group == 7)
        >>> table = ms.ols("y ~ x1 + x2", data, "group").fit("mixed").get_influence()
        >>> table.cooks_d.nlargest(1).index.tolist()
        [7]
        """
        return self._influence.copy()

    @cached_property
    def _influence(self) -> pd.DataFrame:
        return influence.influence(self._estimation)

    def simulate(self, size: int, seed: Any = None, conditional: bool = False) -> pd.DataFrame:
        """Draw new responses for the rows used, from the fitted model.

        Parameters
        ----------
        size : int
            The number of draws.
        seed : int or Generator, optional
        conditional : bool
            Keep the fitted random effects, and draw the noise alone. By default they are drawn
            too. Outlying cells keep their estimates either way.

        Returns
        -------
        DataFrame
            Rows by draws, on the index of the data; for binomial counts, the successes.

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> ms.ols("y ~ x1 + x2", data, "group").fit().simulate(5, seed=0).shape
        (600, 5)
        """
        return simulation.simulate(self._estimation, size, seed, conditional)

    def check(self, seed: Any = None) -> pd.DataFrame:
        """Test the model's assumptions against data drawn from it, and say what to do.

        Parameters
        ----------
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            ``observed``, ``expected``, ``pvalue`` and ``advice``, for the checks that apply:
            ``dispersion`` (the mean squared Pearson residual) and ``zeros`` (their number) for
            counts; ``serial`` (the correlation of neighbouring residuals); ``tails`` (kurtosis)
            for continuous responses; and ``between_within`` (chi-squared, for slopes that differ
            between and within groups).

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> data.loc[::50, "y"] += 8
        >>> table = ms.ols("y ~ x1 + x2", data, "group").fit("mixed").check(seed=0)
        >>> table.query("pvalue < 0.001").index.tolist()
        ['tails']
        """
        return checks.check(self._estimation, seed)

    def plot_check(self, ax: Any = None, seed: Any = None) -> Any:
        """Draw normal Q-Q plots of simulated quantile residuals, and of the groups' effects.

        Under the model both are standard normal, also for counts and binary data.

        Parameters
        ----------
        ax : Axes, or a pair of them, optional
            For the residuals; and for the effects of the main grouping's four terms that vary
            most, and of any further groupings.
        seed : int or Generator, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> len(ms.ols("y ~ x1 + x2", data, "group").fit().plot_check(seed=0).axes)
        2
        """
        return plots.check(self._estimation, seed, ax)

    def plot_influence(self, term: str | None = None, ax: Any = None) -> Any:
        """Draw the 30 most influential groups of `get_influence`.

        Parameters
        ----------
        term : str, optional
            Show the change in this shared coefficient; by default, Cook's distance.
        ax : Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> figure = ms.ols("y ~ x1 + x2", data, "group").fit().plot_influence("x1")
        """
        return plots.influence(self.get_influence(), self._estimation.schema.terms, term, ax)

    def plot_shared(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Draw the shared coefficients with their intervals; the intercept only if it is alone.

        Parameters
        ----------
        ax : Axes, optional
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> figure = ms.ols("y ~ x1 + x2", data, "group").fit().plot_shared()
        """
        return plots.shared(self._estimation, alpha, ax)
