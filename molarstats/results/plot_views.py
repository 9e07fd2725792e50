"""The part of the results class that draws."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

from molarstats.estimation.pipeline import Estimation
from molarstats.results import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class PlotViews:
    _estimation: Estimation

    def plot_deviations(self, ax: "Axes | None" = None, max_groups: int = 60) -> "Figure":
        """Draw a heat map of the deviating cells, in standard errors, with levels set apart.

        Parameters
        ----------
        ax : Axes, optional
        max_groups : int
            With more groups, those that deviate most are shown.

        Returns
        -------
        Figure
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
        """
        return plots.forest(self._estimation, term, alpha, max_groups, ax)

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
        """
        return plots.qq(self._estimation, group, ax)
