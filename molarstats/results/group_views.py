"""The part of the results class that describes how groups differ."""

from collections.abc import Hashable
from functools import cached_property

import pandas as pd
from statsmodels.genmod.families import NegativeBinomial

from molarstats.errors import suggests_keywords
from molarstats.estimation.arguments import number
from molarstats.estimation.pipeline import Estimation
from molarstats.results import summary, tables, variation
from molarstats.results.render import Summary


class GroupViews:
    _estimation: Estimation

    @cached_property
    def levels(self) -> pd.Series:
        """Each group's linear predictor at the overall means of the columns."""
        return tables.levels(self._estimation)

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
        >>> ms.ols(truth.formula, truth.data, "group").fit().variance_components().round(1)
               sd  lower  upper
        term
        x1    0.3    0.2    0.4
        x2    0.3    0.2    0.4
        """
        return variation.variance_components(self._estimation, alpha)

    def heterogeneity_test(self) -> pd.DataFrame:
        """Test, term by term, that all groups have the same coefficient.

        Returns
        -------
        DataFrame
            Cochran's ``Q``, ``df``, ``pvalue``, ``I2`` (from 0 to 1), DerSimonian and Laird's
            ``tau`` and ``n_groups``. Rows marked ``joint`` test all columns of a factor or spline
            at once, and have no ``tau``.

        Notes
        -----
        Where variances are estimated, Q is too large in small groups. The p-value corrects each
        group's contribution for its degrees of freedom.
        """
        return tables.heterogeneity(self._estimation)

    def deviation_test(self, fdr: float = 0.05) -> pd.DataFrame:
        """Test, cell by cell, that a group's coefficient equals that of the others.

        Parameters
        ----------
        fdr : float
            The false discovery rate, controlled over all cells by Benjamini and Hochberg's rule.

        Returns
        -------
        DataFrame
            Indexed by (group, term): ``difference`` from the precision-weighted mean of the other
            groups (outliers aside), ``std_error``, ``pvalue``, ``qvalue`` and ``reject``. NaN
            where the group cannot estimate the term.
        """
        return tables.deviation_tests(self._estimation, number("fdr", fdr, 0, 1, "()"))
