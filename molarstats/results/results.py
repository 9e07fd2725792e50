"""The results class: labelled views of an Estimation."""

import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from molarstats.design import newdata
from molarstats.design.grouped import warn_of_lost_groups
from molarstats.errors import MolarError, suggests_keywords
from molarstats.estimation import transfer
from molarstats.estimation.joint.transfer import add_joint_groups
from molarstats.estimation.pipeline import Estimation
from molarstats.estimation.sampled import add_sampled_groups
from molarstats.results.diagnostic_views import DiagnosticViews
from molarstats.results.effect_views import EffectViews
from molarstats.results.group_views import GroupViews
from molarstats.results.plot_views import PlotViews
from molarstats.results.postestimation import intervals, prediction, single
from molarstats.results.postestimation.population import without_groups
from molarstats.results.prediction_views import PredictionViews
from molarstats.results.report import tables
from molarstats.results.report.maketables import TablePlugin
from molarstats.results.testing_views import TestingViews
from molarstats.storage import fitted


class MOLARResults(
    TestingViews, EffectViews, GroupViews, PlotViews, PredictionViews, DiagnosticViews, TablePlugin
):
    """The result of `MOLAR.fit`.

    Tables by group and term have the groups, sorted, as rows and the terms as columns. A "cell"
    is one group's coefficient for one term.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import molarstats as ms
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
    >>> result.shared_params[["value", "capital"]].round(1).to_dict()  # what firms share
    {'value': 0.1, 'capital': 0.2}
    >>> result.params.shape  # the final estimates, by firm and term
    (11, 3)
    >>> result.individual_params.loc["IBM"].round(2).to_dict()  # from its rows alone
    {'Intercept': -8.69, 'value': 0.13, 'capital': 0.09}
    """

    def __init__(self, estimation: Estimation) -> None:
        self._estimation = estimation

    def __repr__(self) -> str:
        groups, terms = self._estimation.fusion.params.shape
        return f"<MOLARResults: method {self.method!r}, {groups:,} groups, {terms:,} terms>"

    def _table(self, values: Any) -> pd.DataFrame:
        return tables.by_group_and_term(self._estimation.schema, values)

    @property
    def method(self) -> str:
        """The fusion method."""
        return self._estimation.options.method

    @property
    def threshold(self) -> float | pd.Series | None:
        """The threshold used, as given or as chosen; None if the method has none.

        The default method reports the one that its outlying cells just pass, or infinity without
        any.
        """
        value = self._estimation.fusion.threshold
        if isinstance(value, np.ndarray):
            return pd.Series(value, self._estimation.schema.labels, copy=True)
        return value

    @property
    def penalty(self) -> float | None:
        """The lasso's penalty constant; None for other methods."""
        return self._estimation.fusion.penalty

    @property
    def converged(self) -> bool:
        """Whether every group's own fit and the fusion converged."""
        return bool(self._estimation.fusion.converged and self._estimation.fits.converged.all())

    @property
    def optimizer(self) -> dict[str, Any] | None:
        """What the optimiser of the random effects was asked, and did; None without one.

        ``variation`` is the covariance's shape. The optimiser was to stop once it could lower the
        deviance by less than ``tolerance``; it ``converged`` or not with ``remaining`` to gain,
        after ``steps`` and ``evaluations`` in its last run, and ``linearizations`` of a GLM.
        """
        normal = self._estimation.fusion.normal
        return None if normal is None else {"variation": normal.variation, **vars(normal.record)}

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return int(self._estimation.fits.sizes.sum())

    @cached_property
    def group_sizes(self) -> pd.Series:
        """The number of rows used in each group."""
        return pd.Series(
            self._estimation.fits.sizes, self._estimation.schema.labels.copy(), copy=True
        )

    @cached_property
    def params(self) -> pd.DataFrame:
        """The final estimates, by group and term."""
        return self._table(self._estimation.fusion.params)

    @cached_property
    def bse(self) -> pd.DataFrame:
        """Calibrated standard errors of `params`: the ones behind the default intervals."""
        return self._table(self._estimation.uncertainty.errors)

    @cached_property
    def tvalues(self) -> pd.DataFrame:
        """`params` over `bse`."""
        return self._table(self._estimation.fusion.params) / self.bse

    @cached_property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values for a zero coefficient, which agree with the default intervals."""
        uncertainty = self._estimation.uncertainty
        return self._table(
            intervals.t_pvalues(
                self._estimation.fusion.params, uncertainty.errors, uncertainty.cell_df
            )
        )

    @cached_property
    def shared_params(self) -> pd.Series:
        """The shared coefficients, by term."""
        return pd.Series(self._estimation.fusion.shared, self._estimation.schema.terms, copy=True)

    @cached_property
    def shared_bse(self) -> pd.Series:
        """Standard errors of `shared_params`, allowing for variation between groups."""
        variances = np.diag(self._estimation.uncertainty.shared)
        return pd.Series(np.sqrt(variances), self._estimation.schema.terms)

    @cached_property
    def individual_params(self) -> pd.DataFrame:
        """Each group's own estimates; NaN where its own rows cannot estimate the term."""
        return self._table(self._estimation.fits.params)

    @cached_property
    def individual_bse(self) -> pd.DataFrame:
        """Standard errors of `individual_params`; also NaN in a group with no residuals."""
        return self._table(self._estimation.own_errors)

    @cached_property
    def deviates(self) -> pd.DataFrame:
        """Whether the group keeps its own value for the term.

        Under ``molar`` and ``adaptive``, the cell stands out by more than the normal variation
        between groups explains; under ``adaptive``, with a probability above one half. Every group
        has its own level there, so the intercept's column is False; see `levels`.
        """
        return self._table(self._estimation.fusion.deviates)

    @cached_property
    def deviation_probability(self) -> pd.DataFrame:
        """Each cell's posterior probability of differing from the shared value (``adaptive``)."""
        if self._estimation.fusion.probability is None:
            raise MolarError("deviation_probability needs method='adaptive'. See deviation_test().")
        return self._table(self._estimation.fusion.probability)

    @cached_property
    def fittedvalues(self) -> pd.Series:
        """The fitted means of the rows used, on the index of the data."""
        return self.predict()

    @cached_property
    def resid(self) -> pd.Series:
        """The response less the fitted mean; for binomial counts, in successes."""
        return prediction.residuals(self._estimation, "response")

    @property
    def resid_response(self) -> pd.Series:
        """The same as `resid`."""
        return self.resid

    @cached_property
    def resid_pearson(self) -> pd.Series:
        """Pearson residuals. For OLS they are divided by the group's noise level."""
        return prediction.residuals(self._estimation, "pearson")

    @cached_property
    def resid_deviance(self) -> pd.Series:
        """Deviance residuals."""
        return prediction.residuals(self._estimation, "deviance")

    @suggests_keywords
    def conf_int(
        self, alpha: float = 0.05, kind: intervals.IntervalKind = "calibrated"
    ) -> pd.DataFrame:
        """Confidence intervals for every cell.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        kind : {"calibrated", "exact", "individual", "paper", "paper_bound"}
            ``calibrated`` surrounds `params` and covers at the stated rate on average over cells.
            ``exact`` and ``individual`` cover each single cell. ``paper`` is short, but needs
            deviations to be zero or large, and warns if the data say otherwise. ``paper_bound``
            uses the paper's constants and is too wide for anything but reference. All but
            ``calibrated`` are built on the own fits, and are NaN where those are.

        Returns
        -------
        DataFrame
            Indexed by (group, term), with columns ``lower`` and ``upper``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> result.conf_int().loc[("IBM", "capital")].round(1).to_dict()
        {'lower': 0.0, 'upper': 0.3}
        >>> result.conf_int(kind="individual").loc[("IBM", "capital")].round(2).to_dict()
        {'lower': -0.13, 'upper': 0.3}
        """
        lower, upper = intervals.limits(self._estimation, alpha, kind)
        return tables.by_cell(self._estimation.schema, {"lower": lower, "upper": upper})

    def shared_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the shared coefficients.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Indexed by term, with columns ``lower`` and ``upper``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> result.shared_conf_int().loc["capital"].round(1).to_dict()
        {'lower': 0.1, 'upper': 0.3}
        """
        df = self._estimation.uncertainty.shared_df
        lower, upper = intervals.t_limits(self.shared_params, self.shared_bse, df, alpha)
        return pd.DataFrame({"lower": lower, "upper": upper})

    def shared_table(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """The shared coefficients with their tests and intervals, one row per term.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Give odds or rate ratios.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``pvalue``, ``lower``, ``upper`` and ``n_deviating``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> result.shared_table().query("pvalue < 0.05").index.tolist()
        ['value', 'capital']
        """
        table = tables.shared_table(self._estimation, alpha)
        return tables.exponentiated(table, self._estimation.schema) if exponentiate else table

    @suggests_keywords
    def tidy(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """Everything about each cell, one row per (group, term).

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        exponentiate : bool
            Give odds or rate ratios.

        Returns
        -------
        DataFrame
            ``group``, ``term``, ``estimate``, the calibrated ``std_error``, ``pvalue``, ``lower``
            and ``upper`` (not for lasso methods), ``deviates``, ``shared``, ``individual`` and
            ``individual_std_error``. A survey adds ``individual_df`` and ``design_effect``;
            imputations add ``individual_df`` and ``missing_information``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> table = result.tidy()
        >>> table[table.term == "capital"].nlargest(2, "estimate").group.tolist()
        ['General Motors', 'US Steel']
        """
        table = tables.tidy(self._estimation, alpha)
        return tables.exponentiated(table, self._estimation.schema) if exponentiate else table

    def diagnostics(self) -> pd.DataFrame:
        """Describe each group's own fit and its part in the fusion.

        Returns
        -------
        DataFrame
            Per group: ``nobs``, ``rank``, ``condition_number`` (of columns scaled to length 1),
            ``dispersion``, ``deviance``, ``rsquared`` or ``pearson_dispersion``, ``converged``,
            ``separated``, ``weight_share``, ``n_not_estimable`` and ``n_deviating``. A survey adds
            ``design_effect``, ``effective_size`` and ``design_df``; imputations add
            ``missing_information``, the mean over terms.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> result.diagnostics().loc["IBM", ["nobs", "rank", "converged"]].to_dict()
        {'nobs': 20, 'rank': 3, 'converged': True}
        """
        return tables.diagnostics(self._estimation)

    @suggests_keywords
    def predict(
        self,
        data: Any = None,
        which: Literal["mean", "linear"] = "mean",
        *,
        groups: Any = None,
        offset: Any = None,
        exposure: Any = None,
        shared: bool = False,
    ) -> pd.Series:
        """Predict from each row's group's coefficients.

        A group that was not in the fit gets the shared coefficients, with a warning.

        Parameters
        ----------
        data : frame or matrix, optional
            New rows; by default the rows used in the fit.
        which : {"mean", "linear"}
            The expected response, or the linear predictor.
        groups, offset, exposure : column name, array or single value, optional
            Needed only if the model was given them as arrays.
        shared : bool
            Use the shared coefficients for every row. No group is needed, and any is ignored.

        Returns
        -------
        Series
            On the index of `data`; NaN for a row with a missing predictor or group, and with a
            warning for one that is not estimable.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> new = {"firm": ["Atlantic Refining"], "value": [300], "capital": [500]}
        >>> result.predict(new).round(-1).tolist()
        [70.0]
        >>> result.predict(new, shared=True).round(-1).tolist()  # for a typical firm
        [120.0]
        """
        estimation = self._estimation
        if shared:
            common = np.broadcast_to(estimation.fusion.shared, estimation.fusion.params.shape)
            estimation = replace(
                estimation, fusion=replace(estimation.fusion, params=common, joint=None)
            )
        if data is None and (groups is None or shared) and offset is None and exposure is None:
            linear = prediction.training_predictor(estimation, "Computing fitted values")
            values = prediction.on_scale(estimation.schema.family, linear, which)
            return estimation.rows("Computing fitted values").as_series(values)
        if shared:
            new = without_groups(estimation.schema, data, offset, exposure)
        else:
            new = newdata.rows_to_predict(estimation.schema, data, groups, offset, exposure)
        linear = prediction.linear_predictor(estimation, new)
        return prediction.spread_over(
            new, prediction.on_scale(estimation.schema.family, linear, which)
        )

    def group_results(self, label: Hashable) -> Any:
        """Fit one group alone with statsmodels.

        Parameters
        ----------
        label : label
            The group.

        Returns
        -------
        statsmodels results
            With this model's columns, weights, offset, scale and covariance type.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> print(round(result.group_results("IBM").rsquared, 2))
        0.95
        """
        return single.statsmodels_fit(self._estimation, label)

    def add_group(
        self,
        data: Any,
        *,
        groups: Any = None,
        endog: Any = None,
        row_values: Mapping[str, Any] | None = None,
        scale: Any = None,
    ) -> "MOLARResults":
        """Fit a new group, however small, from the shared estimate. The old rows are not needed.

        Parameters
        ----------
        data : frame or matrix
            The rows of one or more new groups.
        groups, endog : optional
            The label and the response, if the model was given them as arrays.
        row_values : dict, optional
            Arrays for ``weights``, ``var_weights``, ``freq_weights``, ``offset``, ``exposure`` or
            ``clusters``, if the model was given them as arrays.
        scale : float, optional
            The new group's noise variance, if each old group had its own known one.

        Returns
        -------
        MOLARResults
            A new result. The shared estimate and the old groups' estimates are unchanged.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> others, ibm = data[data.firm != "IBM"], data[data.firm == "IBM"]
        >>> result = ms.ols("invest ~ value + capital", others, "firm").fit()
        >>> len(result.params), len(result.add_group(ibm.head(2)).params)
        (10, 11)
        """
        old, values = self._estimation, dict(row_values or {})
        clusters = values.pop("clusters", old.options.clusters)
        if not old.fits.has_likelihood:
            return MOLARResults(add_sampled_groups(old, data, groups, values, clusters, scale))
        design = newdata.design_like(old.schema, data, groups, values, endog)
        warn_of_lost_groups(design.schema)
        if old.options.cov_type == "cluster":
            if clusters is None:
                raise MolarError("Clusters were an array, so pass row_values={'clusters': ...}.")
            codes = newdata.read_clusters(design, clusters)
            design = replace(design, rows=replace(design.rows, clusters=codes))
        add = transfer.add_groups if old.fusion.joint is None else add_joint_groups
        return MOLARResults(add(old, design, scale))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, without its rows, to a versioned file that `load` reads.

        Parameters
        ----------
        path : path
            Replaced only once the new file is complete.

        Examples
        --------
        >>> import os, tempfile
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/firms.molar")
        ...     os.listdir(folder)
        ['firms.molar']
        """
        fitted.save(self._estimation, path)


def load(
    path: str | os.PathLike[str], *, trust: bool = False, functions: Mapping[str, Any] | None = None
) -> MOLARResults:
    """Read a fit written by `MOLARResults.save`, or pickled by any release.

    A formula is Python code. A stored one is accepted only if it is built from columns,
    arithmetic, patsy's transforms and common numpy functions, unless you trust the file.

    Parameters
    ----------
    path : path
    trust : bool
        Accept any stored formula, which will be run when you predict. Also open a pickle or a
        joblib file, which can run any code.
    functions : dict, optional
        With ``trust=True``: your own functions and objects that the formula uses, by name.

    Returns
    -------
    MOLARResults
        Everything works but what needs the rows: residuals, fitted values, `group_results`.
        A pickle keeps its rows, so those work too.

    Examples
    --------
    >>> import tempfile
    >>> import statsmodels.api as sm
    >>> import molarstats as ms
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/firms.molar")
    ...     loaded = ms.load(f"{folder}/firms.molar")
    >>> loaded.params.equals(result.params)
    True
    """
    estimation, name = fitted.load(path, trust, functions or {})
    kind = next((each for each in MOLARResults.__subclasses__() if each.__name__ == name), None)
    return (kind or MOLARResults)(estimation)
