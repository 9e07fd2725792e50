"""The part of the results class that describes how groups differ."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import pandas as pd
from statsmodels.genmod.families import NegativeBinomial

from molarstats.errors import suggests_keywords
from molarstats.estimation.arguments import number
from molarstats.estimation.pipeline import Estimation
from molarstats.results.postestimation import levels, rates, variation
from molarstats.results.report import summary, tables
from molarstats.results.report.render import Summary


class GroupViews:
    _estimation: Estimation

    @cached_property
    def levels(self) -> pd.Series:
        """Each group's linear predictor at the overall means of the columns."""
        return levels.levels(self._estimation)

    @cached_property
    def icc(self) -> float:
        """The intraclass correlation: the levels' share of the variance, at the columns' means.

        For a binary outcome it is that of the latent variable, and for other GLMs that on the
        scale of the linear predictor.
        """
        return levels.intraclass_correlation(self._estimation)

    @property
    def alpha(self) -> float | None:
        """The negative binomial's alpha, as estimated or as given; None for other families."""
        family = self._estimation.schema.family
        return float(family.alpha) if isinstance(family, NegativeBinomial) else None

    @suggests_keywords
    def summary(
        self,
        group: Hashable | None = None,
        alpha: float = 0.05,
        exponentiate: bool = False,
        max_terms: int | None = 25,
    ) -> Summary:
        """Summarise the fit, or one group of it.

        Parameters
        ----------
        group : label, optional
            Show this group's coefficients.
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Give odds or rate ratios.
        max_terms : int or None
            How many terms to list; None for all.

        Returns
        -------
        Summary

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> print(result.summary())  # doctest: +ELLIPSIS
                                        MOLAR Regression Results
        ...
        Shared coefficients...
        >>> "IBM" in result.summary(group="IBM").as_text()
        True
        """
        return summary.summarize(self._estimation, group, alpha, exponentiate, max_terms)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """How much groups vary normally, in their level and in each term.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            By term, with ``"level"`` first: the standard deviation ``sd`` between groups, in the
            coefficient's units, and its limits ``lower`` and ``upper``. Cells that stand out are
            not part of it. A term that the fit took to be common has ``sd`` 0 and a positive
            ``upper``; one that was not allowed to vary, or is constant within groups, has zeros.

        Examples
        --------
        >>> import molarstats as ms
        >>> truth = ms.simulate.regression(40, 50, 2, 0, dense=0.3, seed=0)
        >>> table = ms.ols(truth.formula, truth.data, "group").fit().variance_components()
        >>> table.loc["x1"].round(1).to_dict()
        {'sd': 0.3, 'lower': 0.2, 'upper': 0.4}
        """
        return variation.variance_components(self._estimation, alpha)

    @suggests_keywords
    def level_table(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Each group's level and rank, with intervals for both.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Give odds or rates.

        Returns
        -------
        DataFrame
            By group: the ``estimate`` (as in `levels`) with ``std_error``, ``lower`` and ``upper``;
            and its ``rank``, where 1 is the lowest, with ``rank_lower`` and ``rank_upper``. The
            intervals cover at the stated rate on average over groups.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> table = ms.ols("invest ~ 1", data, "firm").fit().level_table()
        >>> table["rank"].idxmax(), len(table.columns)
        ('General Motors', 7)
        """
        table = levels.level_table(self._estimation, alpha)
        return tables.exponentiated(table, self._estimation.schema) if exponentiate else table

    @suggests_keywords
    def standardized_rates(self, data: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Compare the groups' outcomes, allowing for their different mixes of cases.

        Parameters
        ----------
        data : frame, optional
            The rows to compare on; by default those of the fit. Without the response or the group
            column they are only the standard population, and ``observed``, ``expected`` and
            ``ratio`` are those of the fit's rows, or left out if it does not hold them.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            By group: ``observed``; ``expected`` of the same rows under the shared coefficients;
            and their ``ratio``. These are totals for counts and binary outcomes, otherwise means.
            ``estimate`` is the mean response if all rows had the group's final coefficients, per
            unit of any exposure, with ``std_error``, ``lower`` and ``upper``. Rows count by their
            weights, a survey's included.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.anes96.load_pandas().data.astype({"educ": int}).query("educ > 2")
        >>> result = ms.glm("vote ~ age", data, "educ", sm.families.Binomial()).fit()
        >>> result.standardized_rates()["observed"].to_dict()
        {3: 95.0, 4: 81.0, 5: 37.0, 6: 108.0, 7: 55.0}
        """
        return rates.standardized_rates(self._estimation, data, alpha)

    def heterogeneity_test(self) -> pd.DataFrame:
        """Test, term by term, that all groups have the same coefficient.

        Returns
        -------
        DataFrame
            Cochran's ``Q``, ``df``, ``pvalue``, ``I2`` (from 0 to 1), DerSimonian and Laird's
            ``tau`` and ``n_groups``. Rows marked ``joint`` test all columns of a factor or spline
            at once, and have no ``tau``. The last row, ``"level"``, tests the groups' `levels`;
            the intercept's tests their own fits where all columns are zero.

        Notes
        -----
        Where variances are estimated, Q is too large in small groups. The p-value corrects each
        group's contribution for its degrees of freedom. Terms are tested on the own fits, whatever
        the method; levels with the slopes as the method has them.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> result.heterogeneity_test().loc[["value", "capital"], "I2"].round(1).to_dict()
        {'value': 0.6, 'capital': 0.9}
        """
        return tables.heterogeneity(self._estimation)

    def deviation_test(self, fdr: float = 0.05) -> pd.DataFrame:
        """Test, cell by cell, that a group's coefficient equals that of the others.

        Parameters
        ----------
        fdr : float
            The false discovery rate, controlled by Benjamini and Hochberg's rule over all cells,
            and separately over the levels.

        Returns
        -------
        DataFrame
            Indexed by (group, term): ``difference`` from the precision-weighted mean of the other
            groups (outliers aside), ``std_error``, ``pvalue``, ``qvalue`` and ``reject``. NaN
            where the group cannot estimate the term. Each group's last row, ``"level"``, tests its
            level, unshrunken.

        Examples
        --------
        Of twenty groups, one has a slope of its own:

        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 50, 2, 0, seed=0).data
        >>> data["y"] += 0.5 * data.x1 * (data.group == 7)
        >>> tests = ms.ols("y ~ x1 + x2", data, "group").fit().deviation_test(fdr=0.01)
        >>> tests.query("reject").index.tolist()
        [(7, 'x1')]
        """
        return tables.deviation_tests(self._estimation, number("fdr", fdr, 0, 1, "()"))
