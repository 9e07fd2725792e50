"""The groups' own fits under some options, and whether there is room for them."""

from collections.abc import Sequence
from dataclasses import replace

from molarstats.design.limits import Size, check_size
from molarstats.design.schema import Schema
from molarstats.estimation.methods import METHODS
from molarstats.estimation.options import Options
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.fitting import fit_groups
from molarstats.groupfit.robust import with_jackknife
from molarstats.groupfit.source import MemorySource, RowSource
from molarstats.partitioned.source import PartitionSource


def own_fits(source: RowSource, schema: Schema, options: Options) -> GroupFits:
    maxiter = options.settings.maxiter
    progress = options.settings.progress
    intercept = schema.intercept_position
    return fit_groups(source, intercept, options.scale, options.cov_type, maxiter, progress)


def jackknifed(
    fits: GroupFits, source: MemorySource | PartitionSource, options: Options
) -> GroupFits:
    """Add what the tests between groups need of the rows, in one more pass over them."""
    is_settled = fits.is_discrete and not fits.may_be_noisier and fits.noise is None  # by the mean
    if is_settled or options.cov_type == "cluster":
        return fits
    return with_jackknife(fits, source.summed, source.family)


def compact(source: MemorySource, candidates: Sequence[Options]) -> MemorySource:
    """Keep short roots if all the `candidates` can use them, and refuse a fit that is too large.

    A group holds, for each term, its equations and the errors of its terms that vary.
    """
    allows_short = all(METHODS[options.method].has_random_effects for options in candidates)
    source = replace(source, allows_short=allows_short)
    n_terms, n_rows = source.rows.exog.shape
    for options in candidates:
        varying = options.settings.varying
        height = max(source.height, n_terms if varying is None else varying.sum())
        size = Size(n_rows, source.n_groups, options.settings.memory_limit, height=height)
        check_size(size, n_terms)
    return source
