"""From rows to GroupFits."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import Floats
from molarstats.groupfit import families, robust
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.groupfit.irls import fisher_scoring, starting_request
from molarstats.groupfit.source import Request, RowSource
from molarstats.linalg.roots import apply, row_squares, stacked_root
from molarstats.linalg.solve import solve_roots


def fit_groups(
    source: RowSource,
    intercept: int | None,
    scale: str | Floats | None = None,
    cov_type: str = "nonrobust",
    maxiter: int = 100,
    progress: bool | None = False,
) -> GroupFits:
    """Fit every group alone, with statsmodels' `scale` and `cov_type`."""
    totals, family = source.totals(), source.family
    scored = None
    if families.is_linear(family):
        solution = solve_roots(source.linearize(Request()).augmented)
    else:
        scored = fisher_scoring(source, totals, intercept, maxiter, progress)
        solution = solve_roots(scored.augmented)
    fits = GroupFits.from_least_squares(
        solution, totals.sizes, totals.nobs, totals.weight_sums, intercept, totals.column_sums
    )
    params = solution.params
    if scored is not None and family is not None:
        fits = replace(
            fits,
            deviance=scored.deviance,
            perfect=fits.perfect | (fits.pearson < 1e-14 * scored.unit),
            converged=scored.converged,
            separated=scored.separated,
            are_proportions=families.is_binomial(family) and families.stays_in_range(family),
        )
        # A separated group's solution ignores the saturated rows, and can give them any score.
        params = np.where(scored.separated[:, None], scored.params, params)
    fits = _with_scale(fits, scale, families.has_unit_dispersion(family))
    is_binary = families.is_binomial(family) and np.array_equal(fits.weight_sums, fits.nobs)
    if cov_type != "nonrobust" and scale is None and totals.fractions is not None:
        are_averages = bool(totals.fractions.any())
        fits = fits.with_known_dispersion(robust.nominal_dispersion(fits, are_averages))
        is_binary = families.is_binomial(family) and not are_averages
    is_settled = is_binary or families.is_linear(family) or isinstance(scale, np.ndarray)
    fits = replace(
        fits, may_be_noisier=not is_settled, constants=totals.constants, shapes=totals.shapes
    )
    if cov_type == "nonrobust":
        return fits
    moments = source.score_moments(params, fits.inverse, fits.dispersion, cov_type)
    noise, df = robust.sandwich(moments, cov_type, family is None, fits.nobs, fits.df_resid)
    return replace(fits, noise=noise, noise_df=np.where(fits.perfect, 0.0, df))


def _with_scale(fits: GroupFits, scale: str | Floats | None, is_discrete: bool) -> GroupFits:
    """Set the dispersion: known, from the deviance ("dev"), or Pearson's ("X2")."""
    fits = replace(fits, is_discrete=is_discrete)
    if scale is None:
        return fits.with_known_dispersion(1.0) if is_discrete else fits
    if not isinstance(scale, str):
        return fits.with_known_dispersion(scale)
    statistic = fits.deviance if scale == "dev" else fits.pearson
    df = fits.df_resid
    dispersion = statistic / np.where(df > 0, df, np.nan)
    return replace(fits, dispersion=dispersion, dispersion_df=df, by_deviance=scale == "dev")


def pooled_sandwich(
    source: RowSource, fits: GroupFits, params: Floats, root: Floats, cov_type: str
) -> tuple[Floats, Floats]:
    """The meat and the bread's root (d, d) of one fit to all rows, at `params` with these roots."""
    inverse = solve_roots(np.pad(stacked_root(root), (0, 1))[None]).inverse
    each = source.score_moments(params, inverse.repeat(len(root), 0), fits.dispersion, cov_type)
    clusters = np.arange(len(each.cluster_keys))  # those of different groups stay apart
    together = robust.ScoreMoments(
        each.meat.sum(axis=0, keepdims=True),
        each.curvature.sum(axis=0, keepdims=True),
        np.column_stack([0 * clusters, clusters]),
        each.cluster_scores,
    )
    nobs = fits.nobs.sum(keepdims=True)
    meat, _ = robust.sandwich(together, cov_type, source.family is None, nobs, nobs - fits.n_terms)
    return meat[0], inverse[0]


def relinearizer(source: RowSource) -> Relinearize | None:
    """Give fusion access to the true likelihood; None if GroupFits already is exact."""
    if families.is_linear(source.family):
        return None
    family = source.family
    assert family is not None

    def relinearize(params: Floats | None, error_root: Floats | None = None) -> Quadratic:
        if params is None:
            at = source.linearize(starting_request(source, source.totals()))
            rest = at.augmented[:, -1, -1] ** 2
            root, target = at.augmented[:, :-1, :-1], at.augmented[:, :-1, -1]
            return Quadratic(root, target, rest, rest, at.scatter)
        at = source.linearize(Request(params, error_root=error_root, holds_edge=True))
        root, score = at.augmented[:, :-1, :-1], at.augmented[:, :-1, -1]
        floor, pearson = at.deviance - row_squares(score), at.augmented[:, -1, -1] ** 2
        if at.pearson is not None:
            pearson = at.pearson - row_squares(score)
        tilt = at.tilt
        if tilt is not None and at.excess is not None and error_root is not None:
            tilt = _along_true_modes(tilt, at.excess, error_root)
        target = score + apply(root, params)
        # So that the engine's variances of the linear predictor are free of the response's units.
        scatter = at.scatter * families.squared_unit(family, target, at.scatter[:, 1])
        return Quadratic(root, target, floor, pearson, scatter, tilt)

    return relinearize


def _along_true_modes(tilt: Floats, excess: Floats, error_root: Floats) -> Floats:
    """The modes move by the observed information, while the quadratic's move by the expected."""
    bent = excess @ error_root
    values, vectors = np.linalg.eigh(error_root.swapaxes(1, 2) @ bent)
    correction = apply((error_root @ vectors).swapaxes(1, 2), tilt) / np.maximum(1 + values, 0.1)
    return tilt - apply(bent @ vectors, correction)
