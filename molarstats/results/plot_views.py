"""The part of the results class that draws."""

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

from molarstats.estimation.pipeline import Estimation
from molarstats.results.plots import cells as plots
from molarstats.results.plots import levels as level_plots
from molarstats.results.plots import outliers as outlier_plots
from molarstats.results.postestimation.outliers import Outliers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PlotViews:
    _estimation: Estimation

    if TYPE_CHECKING:

        @cached_property
        def _outliers(self) -> Outliers: ...

    def plot_outliers(
        self, term: str | None = None, ax: "Axes | None" = None, fdr: float = 0.05
    ) -> "Figure":
        """Draw each group against the range expected of it, and name those that are outlying.

        Parameters
        ----------
        term : str, optional
            A slope or ``"level"``, in its own units. By default all terms side by side, each
            estimate as the normal score of its p-value in `outlier_test`.
        ax : Axes, optional
        fdr : float
            The false discovery rate.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(30, 100, 2, 0, dense=0.2, seed=0).data
        >>> data["y"] += 1.5 * data.x1 * (data.group == 7)
        >>> figure = ms.ols("y ~ x1 + x2", data, "group").fit().plot_outliers("x1")
        >>> [text.get_text() for text in figure.axes[0].texts]
        ['7']
        """
        return outlier_plots.outliers(self._outliers, term, fdr, ax)

    def plot_deviations(self, ax: "Axes | None" = None, max_groups: int = 60) -> "Figure":
        """Draw a heat map of each cell's and level's distance from the shared, in standard errors.

        Parameters
        ----------
        ax : Axes, optional
        max_groups : int
            With more groups, those that deviate most are shown.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> figure = result.plot_deviations()
        """
        return plots.deviations(self._estimation, max_groups, ax)

    def plot_forest(
        self,
        term: str | None = None,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        max_groups: int = 45,
    ) -> "Figure":
        """Draw one term's own estimates, final estimates and shared value.

        An interval far wider than most does not set the axis, and ends in an arrow. Under
        ``time * arm``, the plot of ``time`` shows each group's slope against that of its arm.

        Parameters
        ----------
        term : str, optional
            By default the term on which most groups deviate.
        ax : Axes, optional
        alpha : float
            One minus the confidence level.
        max_groups : int
            With more groups, those farthest from the shared value are shown.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> figure = result.plot_forest("capital")
        """
        return plots.forest(self._estimation, term, alpha, max_groups, ax)

    def plot_levels(
        self,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        exponentiate: bool = False,
        max_groups: int = 60,
    ) -> "Figure":
        """Draw the groups' levels in order, with their intervals: a caterpillar plot.

        Parameters
        ----------
        ax : Axes, optional
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Show odds or rates.
        max_groups : int
            With more groups, rows are ranks rather than names; beyond 2,000, evenly spaced ones.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import molarstats as ms
        >>> truth = ms.simulate.regression(12, 50, 2, 0, seed=0)
        >>> figure = ms.ols("y ~ x1 + x2", truth.data, "group").fit().plot_levels()
        """
        return level_plots.caterpillar(
            self._estimation.with_intercept[0], alpha, exponentiate, max_groups, ax
        )

    def plot_funnel(
        self, ax: "Axes | None" = None, alpha: float = 0.05, exponentiate: bool = False
    ) -> "Figure":
        """Draw each group's unshrunken level against its effective size, with control limits.

        Parameters
        ----------
        ax : Axes, optional
        alpha : float
            The share of groups outside the inner limits, if all had the shared level. The outer
            limits are at 99.8%. A third pair allows for the normal variation between levels.
        exponentiate : bool
            Show odds or rates.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import molarstats as ms
        >>> truth = ms.simulate.regression(12, 50, 2, 0, seed=0)
        >>> figure = ms.ols("y ~ x1 + x2", truth.data, "group").fit().plot_funnel()
        """
        return level_plots.funnel(self._estimation.with_intercept[0], alpha, exponentiate, ax)

    def plot_threshold_path(self, term: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw how one term's estimates move as the threshold grows.

        A method without a threshold shows the path of ``molar``. For a GLM the path uses the
        quadratic approximation at the own fits.

        Parameters
        ----------
        term : str, optional
            By default the term on which most groups deviate.
        ax : Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> figure = result.plot_threshold_path("capital")
        """
        return plots.threshold_path(self._estimation, term, ax)

    def plot_residuals(self, group: Hashable | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw Pearson residuals against fitted values.

        Parameters
        ----------
        group : label, optional
            By default all groups, thinned to 20,000 points and the most extreme ones.
        ax : Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> figure = result.plot_residuals(group="IBM")
        """
        return plots.residuals(self._estimation, group, ax)

    def plot_qq(self, group: Hashable | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw standardised residuals (deviance residuals for a GLM) against normal quantiles.

        Parameters
        ----------
        group : label, optional
            By default all groups.
        ax : Axes, optional

        Returns
        -------
        Figure

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> figure = result.plot_qq()
        """
        return plots.qq(self._estimation, group, ax)
