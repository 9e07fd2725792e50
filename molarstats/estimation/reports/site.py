"""One site's statsmodels result, as the fit from rows would have summed that site up."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.deferred import sm_families
from molarstats.design.response import Family, check_family
from molarstats.design.rows import GroupedRows
from molarstats.errors import MolarError, quote
from molarstats.groupfit.families import has_unit_dispersion, is_linear
from molarstats.groupfit.fitting import fit_groups
from molarstats.groupfit.reported import Report, information_root
from molarstats.groupfit.robust import COV_TYPES
from molarstats.groupfit.separation import FAR_OUT
from molarstats.groupfit.source import MemorySource, Request
from molarstats.linalg.roots import stacked_root

_DISCRETE_MODELS = {
    "Logit": lambda: sm_families.Binomial(),
    "Probit": lambda: sm_families.Binomial(sm_families.links.Probit()),
    "Poisson": lambda: sm_families.Poisson(),
}
_FIXED_SCALE = ("fixed scale", "fixed_scale")
_NEARLY_SATURATED = 1e-3  # a squared Pearson residual; loose optimisers stop about here
_MOST_CONDITION = 1e4  # of a root; inverting a covariance beyond it loses over eight digits
_SAME_FIT = 0.1  # in squared standard errors


@dataclass(frozen=True)
class Site:
    """A fitted result. Most of what it says outlives ``remove_data()``, on its model."""

    label: Hashable
    result: Any

    def __post_init__(self) -> None:
        name = type(getattr(self.result, "model", None)).__name__
        is_known = name in ("OLS", "WLS", "GLS", "GLM", *_DISCRETE_MODELS)
        if not is_known or not hasattr(self.result, "cov_type"):
            raise MolarError(
                f"Group {quote(self.label)} is a {type(self.result).__name__}, not a fitted "
                "statsmodels OLS, WLS, GLM, Logit, Probit or Poisson. Call .fit(), or use "
                "from_estimates."
            )

    @property
    def model(self) -> Any:
        return self.result.model

    @cached_property
    def family(self) -> Family | None:
        name = type(self.model).__name__
        if name in _DISCRETE_MODELS:
            return _DISCRETE_MODELS[name]()
        return check_family(self.model.family) if name == "GLM" else None

    @cached_property
    def names(self) -> tuple[str, ...]:
        params = self.result.params
        return tuple(
            map(str, params.index if isinstance(params, pd.Series) else self.model.exog_names)
        )

    @property
    def response(self) -> tuple[str, ...]:
        """One name, or those of successes and failures."""
        names = getattr(self.model, "endog_names", None) or "y"
        return tuple(map(str, names)) if isinstance(names, list) else (str(names),)

    @property
    def constant(self) -> str | None:
        """The name of the column that statsmodels found to be constant."""
        position = getattr(self.model.data, "const_idx", None)
        return None if position is None else self.names[int(position)]

    @property
    def cov_type(self) -> str:
        name = str(self.result.cov_type)
        if name.lower().startswith("hc"):
            return name.upper()
        return "nonrobust" if name in _FIXED_SCALE else name

    @property
    def scale_option(self) -> str | float | None:
        """The site's choice, as `MOLAR.fit` would be given it."""
        if self.result.cov_type in _FIXED_SCALE:
            return float(self.result.cov_kwds["scale"])
        given, scale = getattr(self.model, "scaletype", None), self._scale
        if has_unit_dispersion(self.family) and scale == 1:
            return None
        if isinstance(given, int | float) and given == scale:
            return scale
        return "dev" if given == "dev" else "X2" if has_unit_dispersion(self.family) else None

    @property
    def offsets(self) -> tuple[str, ...]:
        return tuple(n for n in ("offset", "exposure") if getattr(self.model, n, None) is not None)

    @property
    def is_restricted(self) -> bool:
        """Whether a penalty or a constraint kept the estimates from the likelihood's maximum."""
        marks = ("constraints", "trimmed", "regularized")
        return any(getattr(self.result, mark, None) is not None for mark in marks)

    def may_hide_separation(self, report: Report) -> bool:
        """Whether a loose optimiser may have stopped too early for a runaway to be recognised."""
        optimizer = (getattr(self.result, "mle_settings", None) or {}).get("optimizer")
        optimizer = getattr(self.result, "method", optimizer)
        if report.is_checked or is_linear(self.family) or optimizer in ("IRLS", "newton"):
            return False
        size, variances = np.abs(self._params), np.diag(self.result.normalized_cov_params)
        return bool(((size > FAR_OUT) & (size**2 < variances)).any())

    @property
    def dropped_rows(self) -> dict[str, int]:
        counts = {"missing at the sites": len(getattr(self.model.data, "missing_row_idx", ()))}
        if self._source is not None:
            counts["zero weight"] = len(self.model.exog) - len(self._source.rows.endog)
        return {reason: number for reason, number in counts.items() if number}

    def report(self) -> Report:
        """Take the result at its word, unless it holds rows on which statsmodels goes astray."""
        stated, source = self._stated(), self._source
        is_irregular = stated is None or self._is_irregular(stated)
        if source is not None and stated is not None:
            stated, is_saturated = self._measured(stated, source)
            is_irregular |= is_saturated
        refitted = self._refitted(source) if source is not None and is_irregular else None
        if (report := refitted or stated) is None:
            raise MolarError(
                f"Group {quote(self.label)} has estimates or a covariance that are not finite and "
                "positive, or are lost to rounding. Refit it with centred columns or fewer terms."
            )
        return report

    @cached_property
    def _params(self) -> Floats:
        return np.asarray(self.result.params, dtype=float)

    @cached_property
    def _scale(self) -> float:
        if self.result.df_resid <= 0 and self.family is None:
            return np.nan
        try:
            return float(self.result.scale)
        except (AttributeError, TypeError) as error:
            raise MolarError(
                f"Group {quote(self.label)} has lost its residual variance. Read result.scale once "
                "before calling remove_data()."
            ) from error

    @cached_property
    def _converged(self) -> bool:
        details = getattr(self.result, "mle_retvals", None) or {}
        return bool(details.get("converged", getattr(self.result, "converged", True)))

    @property
    def _clusters(self) -> Any:
        """Labels (rows, ways), if the covariance is clustered."""
        if not self.cov_type.lower().startswith("cluster"):
            return None
        labels = np.asarray(self.result.cov_kwds["groups"])
        return labels.reshape(len(labels), -1)

    def _stated(self) -> Report | None:
        model, df = self.model, float(self.result.df_resid)
        nobs = getattr(model, "wnobs", 0) or getattr(model, "nobs", 0) or df + model.df_model + 1
        if self.result.normalized_cov_params is None or not np.isfinite(self._params).all():
            return None
        unscaled = np.asarray(self.result.normalized_cov_params, dtype=float)
        root = information_root(unscaled, min(round(nobs - df), len(self._params)))
        if root is None:
            return None
        option = self.scale_option
        if isinstance(option, float) or (option is None and has_unit_dispersion(self.family)):
            noise = option or 1.0, np.inf
        else:
            noise = self._scale if df > 0 else np.nan, df
        report = Report(
            self.names, self._params, root, float(nobs), *noise, converged=self._converged,
            are_averages=len(self.response) == 2,
        )  # fmt: skip
        report = self._with_stated_sandwich(report, df)
        if getattr(model, "_has_var_weights", False) and report.robust is not None:
            # The weights may be gone, but the sandwich's excess over the model shows their scale.
            effect = np.trace(root @ report.robust @ root.T) / len(root)
            return replace(report, weight_sum=report.nobs * effect if effect > 0 else None)
        return report

    def _with_stated_sandwich(self, report: Report, df: float) -> Report:
        if self.cov_type == "nonrobust":
            return report
        if self._clusters is not None:
            df = min(df, *(len(pd.unique(way)) - 1 for way in self._clusters.T))
        df = min(df, getattr(self.result, "df_resid_inference", df))
        robust = np.asarray(self.result.cov_params(), dtype=float)
        # Two-way clustering can give a negative variance.
        if df <= 0 or not np.isfinite(robust).all() or _has_negative_variance(robust):
            return replace(report, robust=np.zeros_like(robust), robust_df=0.0)
        return replace(report, robust=robust, robust_df=df)

    @cached_property
    def _source(self) -> MemorySource | None:
        """The rows of positive weight, if the result still holds them."""
        model = self.model
        if getattr(model, "exog", None) is None or getattr(model, "sigma", None) is not None:
            return None
        table = np.vstack([np.asarray(model.exog, dtype=float).T, model.endog])
        ones = np.ones(table.shape[1])
        frequencies = ones * getattr(model, "freq_weights", 1.0)
        # A GLM's `weights` are the working ones of its last step.
        prior = ("weights",) if self.family is None else ("var_weights", "n_trials")
        weights = np.prod([frequencies, *(ones * getattr(model, n, 1.0) for n in prior)], axis=0)
        offset = sum((getattr(model, name) for name in self.offsets), 0 * ones)  # holds the log
        keep = weights > 0
        if not keep.any() or not np.isfinite(table[:, keep]).all():
            return None
        clusters = None if self._clusters is None else pd.factorize(self._clusters[keep, 0])[0]
        rows = GroupedRows(
            table[:, keep], np.zeros(1, dtype=int), keep.sum(keepdims=True), weights[keep],
            None if (frequencies == 1).all() else frequencies[keep], offset[keep], clusters,
        )  # fmt: skip
        return MemorySource(rows, 1, self.family)

    def _measured(self, report: Report, source: MemorySource) -> tuple[Report, bool]:
        """Add what only rows can say, and whether any has a mean at the edge of its range."""
        totals = source.totals()
        are_averages = totals.fractions is not None and bool(totals.fractions[0])
        report = replace(report, weight_sum=totals.weight_sums[0], are_averages=are_averages)
        if is_linear(self.family):
            return report, False
        negligible = _NEARLY_SATURATED * totals.weight_sums[0] / totals.sizes[0]
        at = source.linearize(Request(self._params[None], negligible=negligible))
        pearson = float(np.sum(at.augmented[0, :, -1] ** 2))
        report = replace(report, deviance=at.deviance[0], pearson=pearson, is_checked=True)
        return replace(report, column_sums=totals.column_sums), bool(at.saturated[0])

    def _is_irregular(self, report: Report) -> bool:
        """statsmodels counts rows of no weight, divides by 1 - leverage, and inverts any matrix."""
        if len(report.root) < len(self.names) or "zero weight" in self.dropped_rows:
            return True
        scaled = report.root / np.linalg.norm(report.root, axis=0)
        has_leverages = self.family is None and self.cov_type in ("HC2", "HC3")
        return has_leverages or bool(np.linalg.cond(scaled) > _MOST_CONDITION)

    def _refitted(self, source: MemorySource) -> Report | None:
        """Our own fit to the site's rows; None unless it is the fit that the site made."""
        is_plain = self._clusters is None or (
            self._clusters.shape[1] == 1 and self.result.cov_kwds.get("use_correction", True)
        )
        cov_type = self.cov_type if self.cov_type in COV_TYPES and is_plain else "nonrobust"
        option = self.scale_option
        scale = np.array([option]) if isinstance(option, float) else option
        constant = None if self.constant is None else self.names.index(self.constant)
        fits = fit_groups(source, constant, scale, cov_type)
        root, rank = fits.root[0], fits.rank[0]
        distance = np.sum((root @ self._params - fits.target[0]) ** 2)
        size = np.nan_to_num(fits.dispersion[0]) + 1e-10 * np.sum(fits.target**2)
        is_astray = fits.separated[0] or rank < len(root) or not np.isfinite(distance)
        if self.is_restricted or not (is_astray or distance <= _SAME_FIT * size):
            return None
        report = Report(
            self.names, fits.solution[0], root[:rank], fits.nobs[0], fits.dispersion[0],
            fits.dispersion_df[0], converged=fits.converged[0] and (is_astray or self._converged),
        )  # fmt: skip
        if fits.noise is None or fits.noise_df is None:
            report = self._with_stated_sandwich(report, fits.df_resid[0])
        else:
            robust = fits.inverse[0] @ fits.noise[0] @ fits.inverse[0].T
            report = replace(report, robust=robust, robust_df=fits.noise_df[0])
        if fits.separated[0]:
            design = stacked_root(source.rows.exog.T)
            report = replace(report, runaway=np.nan_to_num(self._params), design=design)
        report = self._measured(report, source)[0]
        return replace(
            report, deviance=fits.deviance[0], pearson=fits.pearson[0], perfect=fits.perfect[0]
        )


def _has_negative_variance(covariance: Floats) -> bool:
    variances = np.diag(covariance)
    return bool(variances.min() < -1e-10 * variances.max())
