"""The part of the results class that describes how groups differ."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, Literal

import pandas as pd

from molarstats.deferred import sm_families
from molarstats.errors import check_choice, suggests_keywords
from molarstats.estimation.arguments import number
from molarstats.estimation.common import given_common
from molarstats.estimation.pipeline import Estimation
from molarstats.results.postestimation import groupings, levels, rates
from molarstats.results.postestimation.outliers import Outliers
from molarstats.results.report import differences, summary, tables
from molarstats.results.report.render import Summary


class GroupViews:
    _estimation: Estimation

    @cached_property
    def levels(self) -> pd.Series:
        """Each group's linear predictor at the overall means of the columns."""
        return levels.levels(self._estimation.with_intercept[0])

    @cached_property
    def icc(self) -> float:
        """The intraclass correlation: the levels' share of the variance, at the columns' means.

        For a binary outcome it is that of the latent variable, and for other GLMs that on the
        scale of the linear predictor.
        """
        return levels.intraclass_correlation(self._estimation.with_intercept[0])

    @cached_property
    def _of_all_terms(self) -> Outliers:
        return Outliers(self._estimation)

    @cached_property
    def _outliers(self) -> Outliers:
        narrow = given_common(self._estimation)
        return self._of_all_terms if narrow is self._estimation else Outliers(narrow)

    @property
    def alpha(self) -> float | None:
        """The negative binomial's alpha, as estimated or as given; None for other families."""
        family = self._estimation.schema.family
        return float(family.alpha) if isinstance(family, sm_families.NegativeBinomial) else None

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
            Show this group's coefficients, and only the notes that concern it.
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
        return summary.summarize(
            self._estimation, self._outliers, group, alpha, exponentiate, max_terms
        )

    def variance_components(
        self, alpha: float = 0.05, *, grouping: str | None = None
    ) -> pd.DataFrame:
        """How much groups vary normally, in their level and in each term.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        grouping : str, optional
            As the formula names it, such as ``"item"`` or ``"a:b"``; by default the main one.

        Returns
        -------
        DataFrame
            By term, with ``"level"`` first: the standard deviation ``sd`` between groups, in the
            coefficient's units, and its limits ``lower`` and ``upper``. Cells kept at their own
            estimates are not part of it. A term that the fit took to be common has ``sd`` 0 and a
            positive ``upper``; one that was not allowed to vary, or is constant within groups, has
            ``sd`` 0 and no interval: its limits are NaN.

        Examples
        --------
        >>> import molarstats as ms
        >>> truth = ms.simulate.regression(40, 50, 2, 0, dense=0.3, seed=0)
        >>> table = ms.ols(truth.formula, truth.data, "group").fit().variance_components()
        >>> table.loc["x1"].round(1).to_dict()
        {'sd': 0.3, 'lower': 0.2, 'upper': 0.4}
        """
        return groupings.variance_components(self._estimation, alpha, grouping)

    def cov_re(self, grouping: str | None = None) -> pd.DataFrame:
        """The covariance of a grouping's random effects, as lme4's ``VarCorr``.

        Parameters
        ----------
        grouping : str, optional
            As in `variance_components`.

        Returns
        -------
        DataFrame
            Terms by terms, for those that may vary. The columns are as typed, so the intercept's
            variance is that where all others are zero.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + (1 | firm) + (1 | year)", data).fit("mixed")
        >>> result.cov_re("year").shape
        (1, 1)
        """
        return groupings.cov_re(self._estimation, grouping)

    def random_effects(self, grouping: str | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each level's estimated deviation from the shared coefficients, as lme4's ``ranef``.

        Parameters
        ----------
        grouping : str, optional
            As in `variance_components`.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            By (label, term): ``estimate``, ``std_error``, ``lower`` and ``upper``. Unlike lme4's
            ``condVar``, the errors count that the shared coefficients are estimated. For the main
            grouping, the estimate is `params` less `shared_params`.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + (1 | firm) + (1 | year)", data).fit("mixed")
        >>> int(result.random_effects("year").estimate[:, "Intercept"].idxmax())
        1954
        """
        return groupings.random_effects(self._estimation, grouping, alpha)

    @property
    def rho(self) -> float | None:
        """With ``ar1=``, the correlation of two residuals one unit of time apart; else None."""
        found = self._estimation.fusion.rho
        return None if found is None else found.estimate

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
        table = levels.level_table(self._estimation.with_intercept[0], alpha)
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
        Where variances are estimated, Q is too large in small groups. So ``I2`` and ``tau`` use
        moderated variances, and the p-value is the larger of those from own and from moderated
        ones. Terms are tested on the own fits, whatever the method; levels with the slopes as the
        method has them.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> result.heterogeneity_test().loc[["value", "capital"], "I2"].round(1).to_dict()
        {'value': 0.5, 'capital': 0.9}
        """
        return differences.heterogeneity(self._of_all_terms)

    def deviation_test(self, fdr: float = 0.05) -> pd.DataFrame:
        """Test, cell by cell, that a group's coefficient equals that of the others.

        In large samples most do differ. `outlier_test` asks which differ more than is usual.

        Parameters
        ----------
        fdr : float
            The false discovery rate. Benjamini and Bogomolov's rule controls it over the slopes,
            so that each term can be read alone. Intercepts and levels are families of their own.

        Returns
        -------
        DataFrame
            Indexed by (group, term): ``difference`` from the precision-weighted mean of the other
            groups (outliers aside), ``std_error``, ``pvalue``, ``qvalue`` and ``reject``. NaN
            where the group cannot estimate the term. Under ``time * arm``, the row of ``time``
            holds a group's slope against those of its own arm. Each group's last row,
            ``"level"``, tests its level, unshrunken.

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
        return differences.deviation_tests(self._of_all_terms, number("fdr", fdr, 0, 1, "()"))

    @suggests_keywords
    def outlier_test(
        self, fdr: float = 0.05, by: Literal["cell", "group"] = "cell"
    ) -> pd.DataFrame:
        """Find the cells or groups that lie beyond the ordinary variation between groups.

        The test uses the groups' own fits, so its answer is the same under every method.

        Parameters
        ----------
        fdr : float
            The false discovery rate, controlled by Benjamini and Hochberg's rule over all slopes,
            and separately over the levels.
        by : {"cell", "group"}
            Test each slope and level, or all of a group's slopes together.

        Returns
        -------
        DataFrame
            By (group, term), with ``"level"`` in place of the intercept: the group's own
            ``estimate``; what is ``expected`` from the other groups; ``statistic``, their
            difference in an ordinary group's standard deviations; ``pvalue``, ``qvalue`` and
            ``reject``; and for the rejected cells ``lower`` and ``upper``, limits for the
            coefficient that allow for its selection. By group: Hotelling's ``statistic``, the
            number of slopes ``df``, ``pvalue``, ``qvalue`` and ``reject``. NaN where a group has
            no estimate of its own, or fewer than three groups have one.

        Notes
        -----
        So that no origin matters, a term that is part of a product or a power is taken at the
        means: in ``x * z`` the row of ``x`` is its slope at the mean of ``z``. Under
        ``time * arm`` a group's slope is compared with those of its own arm.

        Where groups have on average no more rows than a linear model has terms, those that
        ``varying`` or the bars keep common are held at their shared values, and have no rows here.

        Examples
        --------
        Slopes vary between all thirty groups, and one is an exception:

        >>> import molarstats as ms
        >>> data = ms.simulate.regression(30, 100, 2, 0, dense=0.2, seed=0).data
        >>> data["y"] += 1.5 * data.x1 * (data.group == 7)
        >>> result = ms.ols("y ~ x1 + x2", data, "group").fit()
        >>> result.outlier_test().query("reject").index.tolist()
        [(7, 'x1')]
        >>> result.outlier_test(by="group").query("reject").index.tolist()
        [7]
        """
        check_choice("by", by, ("cell", "group"))
        return differences.outlier_tests(self._outliers, number("fdr", fdr, 0, 1, "()"), by)
