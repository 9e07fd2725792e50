"""A GLM's weighted likelihood, adjusted to have the design's information at each group's own fit.

A normal approximation is poor where a group has few events, and says nothing of a group with none.
The weighted likelihood has the right shape there but the wrong curvature, which the dispersion and
a linear map of the coefficients correct (Chandler and Bate, 2007). Imputations are averaged.
"""

from functools import partial

import numpy as np

from molarstats.arrays import NEGLIGIBLE, Floats
from molarstats.groupfit import families
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.groupfit.fitting import relinearizer
from molarstats.linalg.roots import apply, householder, stacked_root
from molarstats.linalg.solve import generalized_inverse
from molarstats.survey.parts import Sample


def adjusted_likelihood(sample: Sample, fits: GroupFits) -> Relinearize | None:
    """For fits from `sample_fits`; None if their roots are exact already."""
    if families.is_linear(sample.layout.schema.family):
        return None
    working = fits.working
    # The symmetric root is the one that does not depend on the order of the columns.
    _, values, right = np.linalg.svd(fits.root @ working.inverse)
    # With hardly more events than terms the own fit lies far out, and is no point to stretch from.
    spare = np.maximum(events(sample, working, working.dispersion) - fits.rank, 0.0)
    values **= (spare / (spare + np.maximum(fits.rank, 1)))[:, None]
    # A separated group has many inverses. The one nearest the pooled fit is free of any origin.
    pooled = generalized_inverse(stacked_root(working.root))
    inverse = pooled @ np.linalg.pinv(working.root @ pooled, NEGLIGIBLE)
    change = inverse @ right.swapaxes(1, 2) @ ((values - 1)[:, :, None] * right)
    stretch = np.eye(fits.n_terms) + change @ working.root
    return partial(_adjusted, sample, stretch, -apply(change, working.target))


def _adjusted(
    sample: Sample,
    stretch: Floats,
    shift: Floats,
    params: Floats | None,
    error_root: Floats | None = None,
) -> Quadratic:
    """Coefficients b stand for `stretch` (M, d, d) times b, plus `shift` (M, d)."""
    point = None if params is None else apply(stretch, params) + shift
    error_root = None if error_root is None else stretch @ error_root
    each = []
    for which in range(sample.layout.n_imputations):
        relinearize = relinearizer(sample.source(which))
        assert relinearize is not None
        each.append(relinearize(point, error_root))
    tables = [np.dstack([at.root @ stretch, at.target - apply(at.root, shift)]) for at in each]
    table = householder(np.concatenate(tables, axis=1) / np.sqrt(len(each)))
    floor = np.mean([at.floor for at in each], axis=0) + table[:, -1, -1] ** 2
    pearson = np.mean([at.pearson for at in each], axis=0)
    scatter = np.mean([at.scatter for at in each], axis=0)
    tilts = [apply(stretch.swapaxes(1, 2), at.tilt) for at in each if at.tilt is not None]
    tilt = np.mean(tilts, axis=0) if tilts else None
    return Quadratic(table[:, :-1, :-1], table[:, :-1, -1], floor, pearson, scatter, tilt)


def events(sample: Sample, fits: GroupFits, dispersion: Floats) -> Floats:
    """How many independent events (M,) a group has: of the rarer outcome, or else rows."""
    if not fits.is_discrete:
        return fits.nobs
    totals = sample.source(0).totals()
    found = totals.response_sums
    if families.is_binomial(sample.layout.schema.family):
        found = np.minimum(found, totals.weight_sums - found)
    return found / dispersion
