"""The five kinds of interval, and what each promises."""

from typing import Literal

import numpy as np
from scipy import special

from molarstats.arrays import MOST_DF, Floats
from molarstats.deferred import stats
from molarstats.errors import MolarError, check_choice, count, name_some, warn
from molarstats.estimation.arguments import number
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.median import MOST_DEVIATING_WEIGHT
from molarstats.inference.exact import exact_intervals
from molarstats.inference.paper import PaperIntervals, paper_intervals

IntervalKind = Literal["calibrated", "paper", "paper_bound", "individual", "exact"]
KINDS = ("calibrated", "paper", "paper_bound", "individual", "exact")


def check_alpha(alpha: float) -> float:
    return number("alpha", alpha, 0, 1, "()")


def t_limits(center: Floats, error: Floats, df: Floats, alpha: float) -> tuple[Floats, Floats]:
    reach = error * stats.t.isf(check_alpha(alpha) / 2, np.clip(df, 1e-3, MOST_DF))
    return center - reach, center + reach


def t_pvalues(center: Floats, error: Floats, df: Floats) -> Floats:
    return 2 * special.stdtr(df, -np.abs(center) / np.maximum(error, 1e-150))


def own_df(estimation: Estimation) -> Floats:
    """By cell. A design's own; else as in statsmodels: t for plain OLS, otherwise normal."""
    fits = estimation.fits
    if fits.own_df is not None:
        return fits.own_df
    uses_t = estimation.schema.family is None and fits.noise is None
    return np.broadcast_to(fits.dispersion_df[:, None] if uses_t else np.inf, fits.estimable.shape)


def limits(estimation: Estimation, alpha: float, kind: str) -> tuple[Floats, Floats]:
    """Lower and upper limits (M, d)."""
    check_choice("kind", kind, KINDS)
    alpha, fits = check_alpha(alpha), estimation.fits
    if kind == "calibrated":
        uncertainty = estimation.uncertainty
        return t_limits(estimation.fusion.params, uncertainty.errors, uncertainty.cell_df, alpha)
    if np.isnan(estimation.own_errors).all():
        raise MolarError(
            f"kind={kind!r} is built on the groups' own fits, and no group has enough rows for "
            "one. Use kind='calibrated' with method='adaptive'."
        )
    if kind == "individual":
        return t_limits(fits.params, estimation.own_errors, own_df(estimation), alpha)
    if kind == "exact":
        lower, upper = exact_intervals(fits, estimation.own_errors, alpha)
    else:
        found = paper_intervals(fits, estimation.options.settings.weights, alpha, kind != "paper")
        _warn_if_contradicted(estimation, found, kind)
        lower, upper = found.lower, found.upper
    if np.isnan(lower).any():
        warn(
            f"kind={kind!r} is NaN for {count(np.isnan(lower).sum(), 'cell')} that the group's "
            "own data cannot estimate. kind='calibrated' covers those too."
        )
    return lower, upper


def _warn_if_contradicted(estimation: Estimation, found: PaperIntervals, kind: str) -> None:
    reasons = []
    if not found.is_separated:
        reasons.append(
            f"cells near the shared value vary {found.spread:.2f} times as much as noise explains"
        )
    # A few terms may pass a fifth by chance, and the interval allows for their weight.
    crowded = found.far_weight > MOST_DEVIATING_WEIGHT + 1e-9
    if crowded.mean() > 0.25:
        terms = name_some(estimation.schema.terms[crowded], 3)
        reasons.append(f"over a fifth of the weight deviates on {terms}")
    if reasons:
        warn(
            f"kind={kind!r} needs deviations that are rare, and either zero or large (the "
            f"separation condition), but {' and '.join(reasons)}. Its intervals may cover far "
            "too rarely here; use kind='calibrated' or kind='exact'."
        )
