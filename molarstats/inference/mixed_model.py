"""Errors of `mixed`, which trusts its model, and of `molar` and `adaptive`, which chose theirs."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from molarstats.arrays import MOST_DF, TINY, Floats
from molarstats.fusion.adaptive.propagation import Posterior, Sites
from molarstats.fusion.base import Fusion
from molarstats.fusion.median import MOST_DEVIATING_WEIGHT
from molarstats.fusion.mixture import Mixture
from molarstats.fusion.molar.separate import with_own_levels
from molarstats.fusion.random_effects import resumed
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.equations import Pattern
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Marginal
from molarstats.inference.linear import Linear
from molarstats.inference.median import median_errors, own_deviations
from molarstats.inference.sandwich import Sandwich, kenward_roger, through_weights
from molarstats.inference.uncertainty import Df, Uncertainty, cell_df
from molarstats.linalg.roots import row_squares, square_root


def of_mixed(fits: GroupFits, fusion: Fusion, noise: Noise, votes: Floats) -> Uncertainty:
    """The model's own covariance, as lme4 gives it, with Satterthwaite's degrees of freedom."""
    linear = Linear.of(fits, fusion)
    cells, df = linear.cell_errors(None)
    root = linear.shared_root if fusion.shared_root is None else fusion.shared_root
    working = cells.working(root)
    return Uncertainty(replace(cells, shared=working @ working.T), df, root, linear.model_df)


def of_molar(fits: GroupFits, fusion: Fusion, noise: Noise, votes: Floats) -> Uncertainty:
    assert fusion.threshold is not None
    linear = for_cells = Linear.of(fits, fusion)
    unshrunk = with_own_levels(fits, fusion.deviates, fusion.threshold)
    if (unshrunk != fusion.deviates).any():
        pattern = Pattern.of(linear.groups.equations, unshrunk, linear.pattern.estimated)
        for_cells = replace(linear, pattern=pattern)
    is_chosen = np.reshape(fusion.threshold, (-1, 1)) > 0
    cells, df = for_cells.cell_errors(fusion.deviates & is_chosen)
    crowded = (votes * fusion.deviates).sum(axis=0) > MOST_DEVIATING_WEIGHT + 1e-9
    factors = np.where(crowded, 1.0, _skipping_factors(linear, fusion.cutoff))
    shared = _by_sandwich(linear.groups, linear.at, linear.modelled, fusion.shared_root, factors)
    found = Uncertainty(cells, df, *shared)
    if linear.pattern.is_identified and not crowded.any():
        return found
    return _no_better_than_median(found, linear, fusion, votes, crowded)


def of_adaptive(fits: GroupFits, fusion: Fusion, noise: Noise, votes: Floats) -> Uncertainty:
    """The cells have their posterior covariance. The sandwich is that of the fit to the sites."""
    cells = fusion.covariance
    assert cells is not None
    df = cell_df(cells, fusion.deviates * cells.diagonals(cells.own), noise)
    if fusion.shared_root is not None and fusion.shared_df is not None:
        return Uncertainty.by_terms(cells, df, fusion.shared_root, fusion.shared_df)
    assert fusion.sites is not None and fusion.normal is not None
    groups = resumed(fits, fusion)
    varying = fusion.normal.varying
    reduced = Pattern.of(groups.equations).reduced(varying)
    sites = Sites(fusion.sites[:, varying, 0], fusion.sites[:, varying, 1])
    at = Posterior.given(reduced, fusion.normal.covariance[np.ix_(varying, varying)], sites).at
    return Uncertainty(cells, df, *_by_sandwich(groups, at, None, fusion.shared_root, 1.0))


def _by_sandwich(
    groups: Groups,
    at: Marginal,
    modelled: Floats | None,
    observed: Floats | None,
    factors: Floats | float,
) -> tuple[Floats, Df]:
    """A variance chosen to be zero is not known to be, so the shared errors are a sandwich.

    Gives the root (d, r), with working rows scaled by `factors` (d,), and the df of contrasts.
    """
    fits = groups.fits
    sandwich = Sandwich.of(at)
    working = at.shared_root[: fits.n_terms]
    model_root = groups.coordinates.basis @ working
    root = square_root(sandwich.covariance(modelled) + kenward_roger(at))
    if groups.dispersions.slopes is not None:
        root = through_weights(at, groups.dispersions.slopes) @ root
    if observed is not None:  # stretch it as a GLM's observed Hessian stretches the expected one
        sizes = np.sqrt(row_squares(model_root)).clip(TINY)[:, None]
        ratio = np.linalg.pinv(model_root / sizes) @ (observed / sizes)
        left, values, _ = np.linalg.svd(ratio, full_matrices=False)
        root = (left * values) @ left.T @ root
    model_df = fits.n_groups - 1 or min(groups.noise.df.sum(), MOST_DF)
    root = (groups.coordinates.basis * factors) @ working @ root
    return root, partial(sandwich.df, model_root, model_df)


def _skipping_factors(linear: Linear, cutoff: float | None) -> Floats:
    """By how much (d,) each shared error grows, since outlying cells were chosen by a median.

    A mean of the scores z within c of their median has the influence z 1(|z| < c) + b sign(z), for
    b = c f(c) / f(0) (Bickel 1975). The sandwich sees the first part. f is the cells' mixture.
    """
    factors = np.ones(len(linear.effects.varying))
    if cutoff is None or np.isinf(cutoff):
        return factors
    _, precision, mixture = linear.measured
    typical = (precision**2).sum(axis=0) / precision.sum(axis=0).clip(TINY)
    scales = np.sqrt(1 + mixture.variances * typical[:, None])
    limits = cutoff / scales
    peak = mixture.weights / np.sqrt(2 * np.pi)
    edge = peak * np.exp(-(limits**2) / 2)
    jump = cutoff * (edge / scales).sum(axis=1) / (peak / scales).sum(axis=1)
    absolute = 2 * (scales * (peak - edge)).sum(axis=1)
    kept = mixture.weights * special.erf(limits / np.sqrt(2)) - 2 * limits * edge
    squares = (scales**2 * kept).sum(axis=1).clip(TINY)
    factors[linear.effects.varying] += (typical > 0) * jump * (2 * absolute + jump) / squares
    return np.sqrt(factors)


def _no_better_than_median(
    found: Uncertainty, linear: Linear, fusion: Fusion, votes: Floats, crowded: Floats
) -> Uncertainty:
    """Raise the variances of `crowded` terms (d,), and of those fitted given them, to the median's.

    The few cells that are left there were chosen for being near it, or none is left.
    """
    groups = linear.groups
    fits = groups.fits
    votes = votes * ~is_level(fits)
    measured = own_deviations(fits, groups.noise, fusion.shared, votes, ~fusion.deviates)
    median, df = median_errors(fits, fusion, groups.noise, votes, Mixture.fitted(*measured))
    affected = crowded | ~votes.any(axis=0) | (not linear.pattern.is_identified)
    lacking = 1 - row_squares(found.shared_root) / np.diag(median).clip(TINY)
    lacking = affected * lacking.clip(0)
    root = np.hstack([found.shared_root, np.sqrt(lacking)[:, None] * square_root(median)])
    cells = found.cells
    if not linear.pattern.is_identified:
        # A cell that shares a median is near its own estimate, so it errs by at most as much.
        typical = np.fmin.reduce(groups.noise.variance, axis=0, initial=np.inf)
        scale = np.sqrt(np.minimum(typical / row_squares(root).clip(TINY), 1.0))
        pooled = groups.equations.pooled
        directions = linear.at.reduced.directions
        lost = np.eye(len(pooled)) - directions @ (pooled @ directions).T @ pooled
        lost = lost @ groups.coordinates.inverse @ (root * scale[:, None])
        cells = replace(cells, shared=cells.shared + lost @ lost.T)
    return Uncertainty.by_terms(
        cells, found.cell_df, root, np.where(lacking > 0, df, found.shared_df)
    )
