"""The part of the results class that gives effects on the response scale."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from molarstats.arrays import Floats
from molarstats.design.variables import Variables
from molarstats.errors import suggests_keywords
from molarstats.estimation.pipeline import Estimation
from molarstats.results.plots import effects as effect_plot
from molarstats.results.postestimation import draws, means, pairwise
from molarstats.results.postestimation.effects import Margins
from molarstats.results.postestimation.population import read_population, read_settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class EffectViews:
    _estimation: Estimation

    @suggests_keywords
    def get_margeff(
        self,
        at: Literal["overall", "mean", "median"] | Mapping[str, Any] = "overall",
        by_group: bool = False,
        *,
        variables: str | Sequence[str] | None = None,
        dummy: bool | None = None,
        shared: bool = False,
        data: Any = None,
        groups: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Average each variable's effect on the expected response, through all its terms.

        A number's effect is a slope, and a factor's the change from its reference level. Each row
        has its own group's coefficients, and counts by its sampling weight, frequency and trials.

        Parameters
        ----------
        at : {"overall", "mean", "median"} or dict
            Average over the rows as they are; or take one row, with numbers at their mean or
            median and factors at their shares; or first set some variables in all rows, as in
            ``{"age": [40, 60], "sex": "f"}``.
        by_group : bool
            Average within each group.
        variables : str or list of str, optional
            By default all.
        dummy : bool, optional
            True also takes the change from 0 to 1 in a 0/1 column. False takes slopes for factors
            too, which is statsmodels' default.
        shared : bool
            Give every row the shared coefficients: the effect in a typical group.
        data, groups : optional
            Other rows to average over, as in `predict`. Needed if the result holds none.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``pvalue``, ``lower`` and ``upper``; the first alone for
            lasso methods. Indexed by any group, the term, and each variable with several values
            in `at`.

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> result = ms.ols("y ~ x1 * x2 + I(x1 ** 2)", data, "group").fit()
        >>> list(result.get_margeff().index)
        ['x1', 'x2']
        >>> result.get_margeff({"x2": [-1, 1]}, by_group=True, variables="x1").shape
        (40, 5)
        """
        estimation, found = self._estimation, Variables(self._estimation.schema)
        population = read_population(estimation, found, data, groups, by_group or not shared)
        margins = Margins(estimation, found, population, by_group, shared, dummy, alpha)
        return margins.table(at, variables)

    @suggests_keywords
    def marginal_means(
        self,
        terms: str | Sequence[str] | None = None,
        by_group: bool = False,
        *,
        at: Mapping[str, Any] | None = None,
        weights: Literal["equal", "proportional"] = "equal",
        data: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The expected response at each value of some variables, adjusted for the others.

        As in R's emmeans, other numbers are set to their mean, other factors and 0/1 columns are
        averaged over on the link's scale, and the result is put on the response scale.

        Parameters
        ----------
        terms : str or list of str, optional
            Variables, whose values are crossed: ``"arm"``, ``["arm", "sex"]`` or ``"arm:sex"``.
        by_group : bool
            Use each group's coefficients, at the same values. By default the shared ones are used.
        at : dict, optional
            Values for variables, the offset or the exposure, as in ``{"age": [40, 60]}``.
        weights : {"equal", "proportional"}
            Count the other factors' levels equally, or as often as they occur.
        data : frame, optional
            Other rows to take means and shares from.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``lower`` and ``upper``, by any group and the values.

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> result = ms.ols("y ~ x1 * x2", data, "group").fit()
        >>> result.marginal_means("x1", at={"x1": [-1, 0, 1]}).shape
        (3, 4)
        """
        grid = self._grid(at, weights, data)
        return means.marginal_means(grid, grid.named(terms), by_group, alpha)

    @suggests_keywords
    def pairwise(
        self,
        terms: str | Sequence[str],
        by: str | Sequence[str] | None = None,
        adjust: Literal["tukey", "holm", "bonferroni", "none"] = "tukey",
        *,
        at: Mapping[str, Any] | None = None,
        weights: Literal["equal", "proportional"] = "equal",
        data: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Compare every two `marginal_means`, as ``pairs`` does in R's emmeans.

        A row ``a - b`` is a difference on the link's scale. Under a log or logit link it is
        ``a / b``, a ratio of means or of odds, and is tested against one.

        Parameters
        ----------
        terms : str or list of str
            Variables, whose values are crossed, as in `marginal_means`.
        by : str or list of str, optional
            Compare at each value of these variables, and adjust within each.
        adjust : {"tukey", "holm", "bonferroni", "none"}
            For the p-values and the intervals. Holm's method has Bonferroni's intervals.
        at, weights, data
            As in `marginal_means`.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``pvalue``, ``lower`` and ``upper``, indexed by any
            variables in `by` and the contrast.

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> data["arm"] = ["a", "b", "c"] * 200
        >>> result = ms.ols("y ~ arm * x1 + x2", data, "group").fit()
        >>> list(result.pairwise("arm").index)
        ['a - b', 'a - c', 'b - c']
        >>> result.pairwise("arm", by="x1", adjust="holm", at={"x1": [-1, 1]}).shape
        (6, 5)
        """
        grid = self._grid(at, weights, data)
        adjust = "none" if adjust is None else adjust
        return pairwise.pairwise(grid, grid.named(terms), grid.named(by, "by"), adjust, alpha)

    @suggests_keywords
    def plot_effect(
        self,
        variable: str,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        max_groups: int = 60,
        *,
        by: Hashable | None = None,
        at: Mapping[str, Any] | None = None,
        weights: Literal["equal", "proportional"] = "equal",
        data: Any = None,
    ) -> "Figure":
        """Draw `marginal_means` along one variable, with their interval and each group's own.

        Parameters
        ----------
        variable : str
            A number is drawn over its range in the rows, or over that of its values in `at`.
        ax : Axes, optional
        alpha : float
            One minus the confidence level.
        max_groups : int
            With more groups, these many are shown, evenly from the lowest to the highest.
        by : str, optional
            Draw a shared curve for each value of this variable, and no groups.
        at, weights, data
            As in `marginal_means`.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> figure = ms.ols("y ~ bs(x1, df=4) + x2", data, "group").fit().plot_effect("x1")
        """
        grid = self._grid(at, weights, data)
        return effect_plot.effect(grid, variable, by, alpha, max_groups, ax)

    @suggests_keywords
    def sample_params(self, size: int, seed: Any = None) -> Floats:
        """Draw all groups' coefficients jointly, for an interval around any function of them.

        Draws are normal, with mean `params` and standard deviations `bse`. Groups are correlated
        through the shared coefficients.

        Parameters
        ----------
        size : int
        seed : int or Generator, optional

        Returns
        -------
        array of shape (size, groups, terms)
            In the order of `params`.

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> ms.ols("y ~ x1 + x2", data, "group").fit().sample_params(1000, seed=0).shape
        (1000, 20, 3)
        """
        return draws.sample_params(self._estimation, size, seed)

    def _grid(self, at: Any, weights: str, data: Any) -> means.ReferenceGrid:
        variables = Variables(self._estimation.schema)
        settings = read_settings(at, variables)
        return means.ReferenceGrid(self._estimation, variables, settings, data, weights)
