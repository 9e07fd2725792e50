"""Predictions, their intervals, and residuals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from molarstats.arrays import MOST_DF, Floats
from molarstats.deferred import stats
from molarstats.design.newdata import NewRows
from molarstats.design.response import Family
from molarstats.errors import MolarError, check_choice, count, name_some, warn
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit import families
from molarstats.inference.groupings import with_further_effects
from molarstats.inference.predictive import count_limits
from molarstats.results.postestimation.intervals import check_alpha, t_limits


def training_predictor(estimation: Estimation, purpose: str) -> Floats:
    """The linear predictor of the fitted rows, in the design's order."""
    rows = estimation.rows(purpose).rows
    joint = estimation.fusion.joint
    further = joint.further_predictor(rows.repeat(rows.groups), rows.effects) if joint else 0.0
    return rows.predictor(estimation.fusion.params) + further


def training_rows(estimation: Estimation, purpose: str) -> NewRows:
    """The fitted rows, in the order of the data."""
    design = estimation.rows(purpose)
    rows, order = design.rows, np.argsort(design.positions)
    return NewRows(
        design.index[design.positions[order]],
        np.arange(len(order)),
        rows.exog.T[order],
        rows.repeat(rows.groups)[order],
        pd.Index([]),
        np.zeros(len(order)) if rows.offset is None else rows.offset[order],
        tuple(effect.take(order) for effect in rows.effects),
    )


def on_scale(family: Family | None, predictor: Floats, which: str) -> Floats:
    check_choice("which", which, ("mean", "linear"))
    values = predictor if which == "linear" else families.mean_of(family, predictor)
    if (impossible := ~np.isfinite(values)).any():
        warn(
            f"The mean is infinite or undefined in {count(impossible.sum(), 'row')}. Look for "
            "extreme predictors, centre the columns, or use a link that keeps means in range."
        )
    return values


def linear_predictor(estimation: Estimation, new: NewRows) -> Floats:
    if len(new.unseen):
        warn(
            f"{count(len(new.unseen), 'group')} not seen in the fit got the shared coefficients: "
            f"{name_some(new.unseen)}. If you have outcomes for them, use add_group."
        )
    for name, labels in new.unseen_levels.items():
        warn(
            f"{count(len(labels), 'level')} of {name} not seen in the fit got no effect: "
            f"{name_some(labels)}."
        )
    params = np.vstack([estimation.fusion.params, estimation.fusion.shared])
    predictor = new.offset.copy()
    for column, coefficients in zip(new.exog.T, params.T, strict=True):
        predictor += column * coefficients[new.codes]
    joint = estimation.fusion.joint
    return predictor + joint.further_predictor(new.codes, new.effects) if joint else predictor


def spread_over(new: NewRows, values: Floats) -> pd.Series:
    """Put values of the complete rows on the index of all rows."""
    everything = np.full(len(new.index), np.nan)
    everything[new.positions] = values
    return pd.Series(everything, new.index)


def residuals(estimation: Estimation, kind: str) -> pd.Series:
    """Response, Pearson or deviance residuals, defined as statsmodels defines them."""
    design, family = estimation.rows("Computing residuals"), estimation.schema.family
    rows, predictor = design.rows, training_predictor(estimation, "Computing residuals")
    response = rows.endog - families.mean_of(family, predictor)
    if kind == "response":
        trials = 1.0 if design.trials is None else design.trials
        return design.as_series(response * trials)
    terms = families.row_terms(family, rows.endog, predictor)
    values = terms.pearson
    if kind == "deviance":
        values = np.sign(response) * np.sqrt(np.maximum(terms.deviance, 0.0))
    if rows.weights is not None:
        values = values * np.sqrt(
            rows.weights / (1 if rows.frequencies is None else rows.frequencies)
        )
    if family is None and kind == "pearson":
        values = values / rows.repeat(np.sqrt(estimation.residual_variance)[rows.groups])
    return design.as_series(values)


def t_over_normal(df: Floats, alpha: float) -> Floats:
    """How many times wider a t interval is than the normal one."""
    distinct, back = np.unique(np.clip(df, 1e-3, MOST_DF), return_inverse=True)
    return (stats.t.ppf(alpha / 2, distinct) / special.ndtri(alpha / 2))[back]


def mean_limits(
    family: Family | None, linear: Floats, error: Floats, df: Floats, alpha: float
) -> tuple[Floats, Floats]:
    """A t interval for the linear predictor, on the scale of the response."""
    lower, upper = t_limits(linear, error, df, alpha)
    if family is not None and getattr(family.link, "power", 1) < 0:
        lower = np.maximum(lower, 0.0)  # the mean is infinite at zero, and undefined beyond
    ends = [families.mean_of(family, end) for end in (lower, upper)]
    return np.minimum(*ends), np.maximum(*ends)


@dataclass(frozen=True)
class Prediction:
    """Predictions with calibrated intervals, from `MOLARResults.get_prediction`.

    Attributes
    ----------
    linear, linear_se : Series
        The linear predictor and its standard error. NaN for a row with a missing predictor.
    df : Series
        Degrees of freedom of the intervals.
    noise_variance : Series or None
        The variance of a new observation of weight 1 around its mean; None for a GLM.
    family : statsmodels family or None
    weights : Series or None
        Each row's variance weight, times its binomial trials. None stands for ones.
    dispersion : Series or None
        The factor on the family's variance, for counts and proportions.
    assumes_weights : bool
        The rows came without the weights or trials that the model has, and got their group's mean.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import molarstats as ms
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
    >>> new = {"firm": ["IBM"], "value": [500], "capital": [100]}
    >>> result.get_prediction(new).predicted_mean.round(-1).tolist()
    [60.0]
    """

    linear: pd.Series
    linear_se: pd.Series
    df: pd.Series
    noise_variance: pd.Series | None
    family: Family | None
    weights: pd.Series | None = None
    dispersion: pd.Series | None = None
    assumes_weights: bool = False

    @property
    def predicted_mean(self) -> pd.Series:
        """The expected response."""
        return pd.Series(families.mean_of(self.family, self.linear.to_numpy()), self.linear.index)

    @property
    def se_mean(self) -> pd.Series:
        """The standard error of the expected response, by the delta method."""
        if self.family is None:
            return self.linear_se
        return self.linear_se * np.abs(self.family.link.inverse_deriv(self.linear.to_numpy()))

    def conf_int(self, alpha: float = 0.05, obs: bool = False) -> pd.DataFrame:
        """Intervals for the mean, or for a new observation.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        obs : bool
            Include the noise of one observation, at its weight. For linear models, counts, and
            proportions, whose limits are values that can occur and are part of the interval.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> new = {"firm": ["IBM"], "value": [500], "capital": [100]}
        >>> result.get_prediction(new).conf_int(obs=True).iloc[0].round(-1).to_dict()
        {'lower': 50.0, 'upper': 80.0}
        """
        alpha, df = check_alpha(alpha), self.df.to_numpy()
        linear, error = self.linear.to_numpy(), self.linear_se.to_numpy()
        weights = np.ones(len(df)) if self.weights is None else self.weights.to_numpy()
        if obs and self.assumes_weights:
            warn(
                "The new rows have no weights or trials, so each interval is for a row with its "
                "group's mean. Pass weights= or trials= to get_prediction."
            )
        if not obs:
            lower, upper = mean_limits(self.family, linear, error, df, alpha)
        elif self.noise_variance is not None:
            error = np.sqrt(error**2 + self.noise_variance.to_numpy() / weights)
            lower, upper = t_limits(linear, error, df, alpha)
        elif self.dispersion is not None:
            error, dispersion = error * t_over_normal(df, alpha), self.dispersion.to_numpy()
            lower, upper = count_limits(self.family, linear, error, weights, dispersion, alpha)
        else:
            raise MolarError(
                "obs=True is for linear models and the Binomial, Poisson and NegativeBinomial "
                "families. Use obs=False for the mean."
            )
        return pd.DataFrame({"lower": lower, "upper": upper}, self.linear.index)

    def summary_frame(self, alpha: float = 0.05, obs: bool | None = None) -> pd.DataFrame:
        """Tabulate the predictions under statsmodels' column names.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        obs : bool, optional
            Add the interval for a new observation; by default only for a linear model.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower``, ``mean_ci_upper``, and with `obs`
            ``obs_ci_lower`` and ``obs_ci_upper``.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
        >>> result.get_prediction(data.head()).summary_frame().columns.tolist()
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper', 'obs_ci_lower', 'obs_ci_upper']
        """
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        obs = self.noise_variance is not None if obs is None else obs
        for name in ("mean", "obs") if obs else ("mean",):
            limits = self.conf_int(alpha, obs=name == "obs")
            columns |= {f"{name}_ci_{end}": limits[end].to_numpy() for end in limits}
        return pd.DataFrame(columns, self.linear.index)


def predict_with_errors(
    estimation: Estimation, new: NewRows, weights: Floats | None = None
) -> Prediction:
    """Without the rows' `weights` (n,), each gets the mean of its group's."""
    fits, noise, fusion = estimation.fits, estimation.noise, estimation.fusion
    predictor = linear_predictor(estimation, new)
    variance = estimation.uncertainty.of_rows(new.exog, new.codes, fusion.params - fusion.shared)
    df = np.append(np.minimum(noise.df, MOST_DF), max(fits.n_groups - 1, 1))[new.codes]
    if fusion.joint is not None:
        parts = [t.of(new.codes, new.exog.T, new.effects) for t in fusion.joint.terms.values()]
        variance, df = with_further_effects(fusion.joint, new.exog, parts, variance, df)
    scatter = np.append(estimation.residual_variance, estimation.residual_variance.mean())
    scatter, family = spread_over(new, scatter[new.codes]), estimation.schema.family
    usual = np.append(fits.weight_sums / fits.nobs, fits.weight_sums.sum() / fits.nobs.sum())
    return Prediction(
        spread_over(new, predictor),
        spread_over(new, np.sqrt(np.maximum(variance, 0.0))),
        spread_over(new, df),
        scatter if families.is_linear(family) else None,
        family,
        spread_over(new, usual[new.codes] if weights is None else weights),
        scatter if families.has_unit_dispersion(family) else None,
        weights is None and not np.allclose(usual, 1.0),
    )
