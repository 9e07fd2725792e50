"""How far the shared vector moves when one group is left out."""

import numpy as np
import pandas as pd

from molarstats.arrays import TINY, Floats
from molarstats.errors import name_some, warn
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.adaptive.propagation import Posterior, Sites
from molarstats.hierarchy import equations, posterior
from molarstats.hierarchy.coordinates import Coordinates, is_level
from molarstats.hierarchy.groups import column_means
from molarstats.inference.linear import Linear
from molarstats.linalg.roots import apply, column_norms, row_squares
from molarstats.results.postestimation.refits import JointRefits, Refits, with_variances_held
from molarstats.results.postestimation.simulation import linear_model

_MOST_REFITS = 40
_CONFIRMED = 0.01  # in standard errors: a refit this near to its Newton step confirms it


@np.errstate(all="ignore")
def influence(estimation: Estimation) -> pd.DataFrame:
    """The change with the variances held, plus what the changes in them and in the centre add."""
    linear = linear_model(estimation, "get_influence")
    terms = estimation.schema.terms
    at = linear.at
    if (sites := estimation.fusion.sites) is not None:  # normals in place of `adaptive`'s mixture
        reduced = equations.Pattern.of(linear.groups.equations).reduced(at.reduced.varying)
        sites = sites[:, reduced.varying]
        at = Posterior.given(reduced, at.covariance, Sites(sites[..., 0], sites[..., 1])).at
    root = linear.effects.basis @ at.shared_root[: len(terms)]
    held, inverse = with_variances_held(at)
    reported = estimation.uncertainty.shared_root
    errors = np.sqrt(row_squares(reported)).clip(TINY)
    centred = Coordinates(linear.effects.basis, linear.effects.varying).inverse
    units = centred.T / np.sqrt(row_squares(centred @ reported)).clip(TINY)
    if estimation.fusion.joint is not None:
        change = _refined(JointRefits(estimation, linear), units)
    else:
        refits = Refits(estimation, linear)
        change = _refined(refits, units) + _through_means(linear)
        plain = refits.linear  # which has outlying cells in place of any mixture
        change += held @ root.T - with_variances_held(plain.at)[0] @ plain.shared_root.T
    if estimation.fusion.joint is None or not estimation.method.trusts_model:  # bars have no centre
        change += _through_centre(linear)
    change /= errors
    distance = row_squares(change @ np.linalg.pinv(reported / errors[:, None]).T) / len(terms)
    is_lost = np.einsum("gji,ij->gi", inverse @ root.T, root) >= 1e5 * row_squares(root)
    if is_lost.any():
        warn(
            f"The influence on {name_some(terms[is_lost.any(axis=0)])} is NaN where the "
            "other groups cannot estimate it. Merge rare levels, or use the default threshold."
        )
    table = pd.DataFrame(change, estimation.schema.labels.copy(), "dfb_" + terms)
    return table.mask(is_lost).assign(cooks_d=distance)[["cooks_d", *table]]


def _refined(refits: Refits, units: Floats) -> Floats:
    """The changes (M, d): those with the variances held, plus the Newton step B H^-1 s in them.

    That step knows no bounds, and is rough with few groups. So the groups that move the fit most
    are really left out, until three in a row confirm their steps. `units` (d, d) take a change to
    standard errors of centred terms, so that no column's origin matters.
    """
    at = refits.derivatives()
    free = at.is_free
    step = np.linalg.solve(at.hessian[np.ix_(free, free)], at.slopes[:, free].T)
    change = at.held + at.gradients[:, free] @ step
    unbounded = np.linalg.solve(at.hessian, at.gradients.T).T
    fits = refits.groups.fits
    noise = np.log(fits.dispersion / refits.groups.dispersions.prior[0]) * np.sqrt(fits.df_resid)
    displacements = (
        row_squares(at.held @ units),
        row_squares(unbounded @ at.slopes.T @ units),
        np.sum(unbounded * at.gradients, axis=1),  # of the variances themselves
        np.nan_to_num(noise, posinf=0.0, neginf=0.0) ** 4 * refits.is_chosen,  # of the dispersions
    )
    sizes = sum(each / each.sum().clip(TINY) for each in displacements)
    whole = refits.shared(np.ones(len(change), dtype=bool))
    gaps = []
    for group in np.argsort(-sizes)[:_MOST_REFITS]:
        found = whole - refits.shared(np.arange(len(change)) != group)
        gaps.append(np.abs((found - change[group]) @ units).max())
        change[group] = found
        if len(gaps) >= 3 and max(gaps[-3:]) < _CONFIRMED:
            break
    return change


def _through_centre(linear: Linear) -> Floats | float:
    """What it adds (M, d) that levels are taken at the columns' means, which a group moves by m.

    A group's deviations u pivot there, so the shared vector moves by the sum of (a u' + s G') m,
    where a and s are its level's weight in that vector and score, and G is how u falls with that
    vector. A full covariance takes up the random effects' part of u.
    """
    fits = linear.groups.fits
    if fits.intercept is None or not linear.effects.varying[fits.intercept]:
        return 0.0
    at = linear.at
    varying = linear.effects.varying
    level = varying[: fits.intercept].sum()
    means = column_means(linear.groups.equations.columns, fits.intercept) * ~is_level(fits)
    moves = means * (fits.weight_sums / (fits.weight_sums.sum() - fits.weight_sums))[:, None]
    deviations = posterior.deviations(at)[:, varying]
    loading = posterior.gains(linear.pattern, varying, at.covariance)[1]
    taken = np.eye(fits.n_terms)[varying] - loading
    taken = (taken @ at.shared_root[: fits.n_terms]).swapaxes(1, 2)
    if linear.model.correlation_penalty is not None:
        deviations -= posterior.mode_scores(at) @ at.covariance
        taken -= at.overlap @ at.covariance
    slopes = at.overlap[:, :, level, None] * deviations[:, None]
    slopes += at.scores[:, level, :1, None] * taken
    return apply(slopes.sum(axis=0) - slopes, moves[:, varying]) @ linear.shared_root.T


def _through_means(linear: Linear) -> Floats | float:
    """What it adds (M, d) that `adaptive`'s means are residuals from the group-level terms.

    That regression over the groups loses a row too: (X'X)^-1 x e / (1 - h), as in least squares.
    """
    groups = linear.groups
    if groups.moderators is None or groups.fits.intercept is None:
        return 0.0
    means = column_means(groups.fits.root @ groups.coordinates.basis, groups.fits.intercept)
    residual = groups.features[:, 0]
    is_regressor = np.abs(residual @ means) < 1e-8 * np.linalg.norm(residual) * column_norms(means)
    gains = np.linalg.pinv(means * is_regressor).T
    left = 1 + 1e-10 - np.sum(gains * means, axis=1)
    return (gains * (residual / left)[:, None]) @ linear.effects.basis.T
