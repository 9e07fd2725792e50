"""Own fits of the varying terms alone, for groups that are too small to fit the common ones too."""

from dataclasses import replace

import numpy as np

from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.base import Fusion
from molarstats.groupfit.families import is_linear
from molarstats.groupfit.fitting import fit_groups
from molarstats.groupfit.source import RootSource, Totals
from molarstats.hierarchy.coordinates import between_terms
from molarstats.linalg.roots import apply, householder


def given_common(estimation: Estimation) -> Estimation:
    """A linear fit without its common terms, which become the offset (x - mean) shared.

    That is only if groups have on average no more rows than terms. The offset's error is common to
    the groups, and mostly cancels when one is compared with the rest.
    """
    fits = estimation.fits
    fusion = estimation.fusion
    is_plain = is_linear(estimation.schema.family) and fits.noise is None
    is_small = fits.nobs.mean() <= fits.n_terms
    if fusion.normal is None or fits.intercept is None or not (is_plain and is_small):
        return estimation
    held = ~fusion.normal.varying & ~between_terms(fits, fits.root)
    held[fits.intercept] = False
    if not held.any():
        return estimation
    offset = fusion.shared * held
    offset[fits.intercept] = -offset @ fits.center

    table = np.dstack([fits.root[:, :, ~held], fits.target - apply(fits.root, offset)])
    table = np.pad(table, ((0, 0), (0, 1), (0, 0)))
    table[:, -1, -1] = np.sqrt(fits.deviance)
    totals = Totals(fits.sizes, fits.nobs, fits.weight_sums, 0 * fits.nobs)
    schema = estimation.schema.without(held)
    source = RootSource(householder(table), totals)
    own = fit_groups(source, schema.intercept_position, estimation.options.scale)
    own = replace(own, center=fits.center[~held])

    params = (fusion.params - offset)[:, ~held]
    shared = (fusion.shared - offset)[~held]
    joint = fusion.joint and replace(fusion.joint, added_root=fusion.joint.added_root[~held])
    fusion = Fusion(params, shared, fusion.deviates[:, ~held], joint=joint, rho=fusion.rho)
    design = estimation.design
    if design is not None:
        rows = design.rows.take_terms(~held)
        rows.table[-1] -= offset @ design.rows.exog
        design = replace(design, schema=schema, rows=rows)
    options = replace(estimation.options, varying=None)
    return Estimation(schema, options, own, fusion, design)
