"""Plain-word notes for the summary: what was left out, and which conditions fail."""

import numpy as np

from molarstats.arrays import TINY, Bools
from molarstats.deferred import stats
from molarstats.design.selection import describe_dropped
from molarstats.errors import count, name_some, quote
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.median import MOST_DEVIATING_WEIGHT
from molarstats.groupfit import families
from molarstats.linalg.roots import row_squares
from molarstats.results.postestimation.checks import serial_note
from molarstats.results.postestimation.variation import between_groups, has_outlying_cells

_FEWEST_GROUPS = 5
_OVERDISPERSED = 1.25
_UNDERDISPERSED = 1 / _OVERDISPERSED
_SPARSE = 0.5  # below such a mean count, Pearson's statistic is mostly far under its expectation


def data_notes(estimation: Estimation, group: int | None) -> list[str]:
    """With a `group`, notes that are about other groups, or all rows, are left out."""
    schema, fits, chosen = estimation.schema, estimation.fits, _chosen(estimation, group)
    notes = []
    if schema.response is not None and schema.response.modelled_level is not None:
        notes.append(
            f"The response is 1 where {schema.response_name} is {schema.response.modelled_level}."
        )
    if schema.dropped_rows and group is None:
        total = count(sum(schema.dropped_rows.values()), "row")
        notes.append(f"Dropped {total} ({describe_dropped(schema.dropped_rows)}).")
    if schema.lost_groups and group is None:
        lost = count(len(schema.lost_groups), "group")
        notes.append(f"Dropped {lost} with no rows left: {name_some(schema.lost_groups, 3)}.")
    if schema.aliased:
        notes.append(f"Dropped as aliased in every group: {name_some(schema.aliased, 3)}.")
    if (between := between_groups(estimation)).any():
        notes.append(
            f"Estimated by comparing groups, since within a group they cannot be told from its "
            f"level or another slope: {name_some(schema.terms[between], 3)}."
        )
    elif not (estimable := fits.estimable[chosen]).all():
        lacking = (~estimable).sum(axis=0)
        commonest = np.argsort(-lacking, kind="stable")[: np.count_nonzero(lacking)]
        notes.append(
            f"Not estimable from the group's own rows: {count(lacking.sum(), 'cell')} in "
            f"{count((~estimable).any(axis=1).sum(), 'group')} "
            f"({name_some(schema.terms[commonest], 2)}). These rest on the shared estimate."
        )
    if len(separated := schema.labels[fits.separated & chosen]):
        notes.append(f"Separation in {count(len(separated), 'group')}: {name_some(separated, 3)}.")
    if schema.family is not None and estimation.options.cov_type in ("HC1", "HC2", "HC3"):
        notes.append(f"For a GLM, {estimation.options.cov_type} equals HC0, as in statsmodels.")
    if group is None:
        return notes + list(schema.notes)
    label = quote(schema.labels[group])
    return notes + [note for note in schema.notes if label in schema.concerned.get(note, [label])]


def _chosen(estimation: Estimation, group: int | None) -> Bools:
    return (np.arange(estimation.fits.n_groups) == group) | (group is None)


def warnings(estimation: Estimation, group: int | None) -> list[str]:
    fits, labels, chosen = estimation.fits, estimation.schema.labels, _chosen(estimation, group)
    found = []
    if len(failed := labels[~fits.converged & chosen]):
        found.append(f"The own fit did not converge in {name_some(failed, 3)}.")
    if not estimation.fusion.converged:
        found.append("The fusion did not converge, so the estimates are approximate.")
    if estimation.method.shares:
        found += _sharing_warnings(estimation, chosen)
    if group is None and (serial := serial_note(estimation)):
        found.append(serial)
    return [f"Warning: {sentence}" for sentence in found + _dispersion_warnings(estimation)]


def _dispersion_warnings(estimation: Estimation) -> list[str]:
    fits = estimation.fits
    usable = fits.df_resid > 0
    is_assumed = estimation.options.scale is None and estimation.options.cov_type == "nonrobust"
    if not (is_assumed and families.has_unit_dispersion(estimation.schema.family) and usable.any()):
        return []
    pearson, df = fits.pearson[usable].sum(), fits.df_resid[usable].sum()
    own = pearson / df if stats.chi2.sf(pearson, df) < 0.001 else 1.0
    # Small groups' own fits absorb over-dispersion, which then shows only at the final fit.
    excess = max(own, estimation.fusion.noise_factor)
    if excess <= _OVERDISPERSED:
        return _underdispersion_warnings(estimation)
    effect = "which makes standard errors that rest on it too small"
    if estimation.fusion.normal is not None and estimation.fusion.noise_factor > 1:
        effect = "which the fit allows for, but the groups' own errors do not"
    return [
        f"Over-dispersion: the variance is {excess:.1f} times what the family assumes, {effect}. "
        f"Refit with {_remedy(estimation)}."
    ]


def _underdispersion_warnings(estimation: Estimation) -> list[str]:
    fits, family = estimation.fits, estimation.schema.family
    if not fits.may_be_noisier:  # a binary outcome's variance follows from its mean
        return []
    if estimation.fusion.joint is not None:  # crossing effects absorb some of the own residuals
        return []
    # A count's working weight is about its mean, over 1 + alpha * mean.
    weights = row_squares(fits.root[:, :, fits.intercept or 0]) / fits.nobs
    usable = (fits.df_resid > 0) & fits.converged & ~fits.separated
    if fits.intercept is not None:
        usable &= weights >= _SPARSE / (1 + getattr(family, "alpha", 0.0) * _SPARSE)
    pearson, df = fits.pearson[usable].sum(), fits.df_resid[usable].sum()
    if not (pearson < _UNDERDISPERSED * df and stats.chi2.cdf(pearson, df) < 0.001):
        return []
    return [
        f"Under-dispersion: the variance is {pearson / df:.2g} times what the family assumes, "
        f"which makes standard errors too large. Refit with {_remedy(estimation, False)}."
    ]


def _remedy(estimation: Estimation, is_over: bool = True) -> str:
    family = estimation.schema.family
    is_open = hasattr(family, "alpha") or (is_over and not families.is_binomial(family))
    remedies = ["negativebinomial"] * is_open + ["scale='X2'"]
    if estimation.options.estimates_alpha:
        remedies = []
    if estimation.fusion.joint is None:  # several groupings refuse a robust covariance
        remedies.append("cov_type='HC0'")
    *others, last = remedies or ["more terms or groupings"]
    return f"{', '.join(others)} or {last}" if others else last


def _sharing_warnings(estimation: Estimation, chosen: Bools) -> list[str]:
    schema, shares = estimation.schema, estimation.vote_shares
    found = []
    if len(shares) < _FEWEST_GROUPS:
        what = "which ones are outlying" if has_outlying_cells(estimation) else "how much they vary"
        found.append(
            f"Too few groups ({len(shares)}) to tell reliably {what}; "
            f"sharing needs about {_FEWEST_GROUPS} or more."
        )
    if not estimation.method.rests_on_median:
        return found
    overall = shares.sum(axis=1) / max(shares.sum(), TINY)
    is_median = estimation.fusion.normal is None or estimation.fusion.deviates.any()
    if len(shares) > 1 and overall.max() >= 0.5 and is_median and chosen[overall.argmax()]:
        found.append(
            f"Group {quote(schema.labels[overall.argmax()])} holds {overall.max():.0%} of the "
            "weight, half or more, so the median is its own estimate. "
            "Consider fusion_weights='equal'."
        )
    crowded = (shares * estimation.fusion.deviates).sum(axis=0) > MOST_DEVIATING_WEIGHT + 1e-9
    if crowded.any():
        found.append(
            f"Over a fifth of the weight deviates on {name_some(schema.terms[crowded], 3)}, so "
            "the shared value there is only a typical one. method='adaptive' may fit better."
        )
    return found
