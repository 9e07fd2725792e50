"""The part of the results class that tests coefficients and gives the likelihood."""

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from molarstats.errors import suggests_keywords
from molarstats.estimation.pipeline import Estimation
from molarstats.results.postestimation import contrasts, likelihood
from molarstats.results.postestimation.combinations import Combinations

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


class TestingViews:
    _estimation: Estimation

    @cached_property
    def llf(self) -> float:
        """The log likelihood, with the groups' normal variation integrated out.

        For ``molar``, ``mixed``, ``pooled`` and ``individual``. As in lme4 it is the restricted
        one for ``mixed`` by REML, and only then cannot be compared between formulas.
        """
        return likelihood.likelihood(self._estimation, "llf").llf

    @property
    def aic(self) -> float:
        """Akaike's criterion. A fit by REML is refitted by maximum likelihood for it."""
        return self._criteria["aic"]

    @property
    def bic(self) -> float:
        """Schwarz's criterion, from the likelihood behind `aic` and the number of rows."""
        return self._criteria["bic"]

    @cached_property
    def _criteria(self) -> dict[str, float]:
        found = likelihood.comparable(self._estimation, "An information criterion")
        return likelihood.criteria(found, self._estimation)

    @suggests_keywords
    def cov_params(self, group: Hashable | None = None) -> pd.DataFrame:
        """The covariance of the shared coefficients, or of one group's.

        Parameters
        ----------
        group : label, optional

        Returns
        -------
        DataFrame
            Terms by terms. Its diagonal is the square of `shared_bse`, or of the group's `bse`.

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> ms.ols("y ~ x1 + x2", data, "group").fit().cov_params().shape
        (3, 3)
        """
        return contrasts.cov_params(Combinations(self._estimation), group)

    def t_test(
        self,
        r_matrix: Any,
        group: Hashable | None = None,
        versus: Hashable | None = None,
        kind: Literal["calibrated", "individual"] = "calibrated",
    ) -> "ContrastResults":
        """Test linear combinations of coefficients, one by one.

        Parameters
        ----------
        r_matrix : str, array or (array, array)
            Constraints as in statsmodels, such as ``"x1 = 2 * x2, x3 = 0"``. ``"level"`` stands for
            the group's level, as in `level_table`.
        group : label, optional
            Whose coefficients; by default the shared ones.
        versus : label, optional
            Apply the constraints to the difference between `group` and this group.
        kind : {"calibrated", "individual"}
            Use the final estimates, or the groups' own fits alone.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Each row has its own degrees of freedom, so ``df_denom`` is an array where they differ.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> print(result.t_test("capital = 0").pvalue < 0.05)  # the shared slope
        True
        >>> print(result.t_test("capital", group="IBM", versus="General Motors").pvalue < 0.05)
        True
        """
        return contrasts.t_test(Combinations(self._estimation), r_matrix, group, versus, kind)

    @suggests_keywords
    def wald_test(
        self,
        constraints: Any,
        group: Hashable | None = None,
        versus: Hashable | None = None,
        kind: Literal["calibrated", "individual"] = "calibrated",
    ) -> "ContrastResults":
        """Test several constraints together.

        Parameters
        ----------
        constraints : str, list of str, array or (array, array)
            As in statsmodels, such as ``"x1 = 0, x2 = x3"``. Or names of the formula's terms, all
            of whose coefficients are then zero: ``"C(region)"``, or ``["age", "age:sex"]``.
        group, versus, kind
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With the numbers ``statistic`` and ``pvalue``. Its ``distribution`` is ``"F"``, or
            ``"chi2"`` where the covariance is taken as known.

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> test = ms.ols("y ~ x1 + x2", data, "group").fit().wald_test("x1 = 0, x2 = 0")
        >>> print(test.distribution, test.df_num, test.pvalue < 0.001)
        F 2 True
        """
        read = contrasts.Constraints.read_joint(constraints, self._estimation)
        test = contrasts.wald_test(Combinations(self._estimation), read, group, versus, kind)
        return contrasts.as_contrast(test)

    @suggests_keywords
    def wald_test_terms(
        self, group: Hashable | None = None, *, type: Literal[2, 3] | None = None
    ) -> pd.DataFrame:
        """Test each term of the formula as a whole.

        Parameters
        ----------
        group : label, optional
            Whose coefficients; by default the shared ones.
        type : {2, 3}, optional
            The hypotheses of lmerTest's ``anova``, whatever the factors' coding. Type 3 averages a
            term equally over the factors that it interacts with, and type 2 ignores those
            interactions. By default, as in statsmodels, a term's coefficients are tested, which
            give its effect at those factors' reference levels. All three test a term where any
            number that it interacts with is zero.

        Returns
        -------
        DataFrame
            By term: the kind of ``test``, its ``statistic``, the number of constraints
            ``df_constraint``, the distribution's ``df_num`` and ``df_denom``, and ``pvalue``. If
            some term is tested at a reference level or at zero, a last column, ``note``, says
            where. It also marks a test that can change with the order of levels; with `type` a
            warning does, and the intercept has no row.

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> data["arm"] = ["a", "b", "c"] * 200
        >>> result = ms.ols("y ~ arm * x1 + bs(x2, df=4)", data, "group").fit()
        >>> result.wald_test_terms(type=3).df_constraint.to_dict()
        {'arm': 2, 'x1': 1, 'arm:x1': 2, 'bs(x2, df=4)': 4}
        >>> result.wald_test_terms().note["x1"]
        "at reference level arm = 'a'"
        """
        return contrasts.wald_test_terms(Combinations(self._estimation), group, type)
