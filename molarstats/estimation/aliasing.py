"""Record how aliased columns depend on the others, so that new rows can be held to it."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.design.schema import Schema
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.fitting import aliased_everywhere, root_of_all_rows
from molarstats.groupfit.source import RowSource
from molarstats.linalg.roots import column_norms

# A thousand times the tolerance on rank: one row of a million may hold all of a column's error.
_ROUNDING = 1e-8


def with_null_directions(
    schema: Schema, aliased: Bools, fits: GroupFits, source: RowSource
) -> Schema:
    """Express each aliased column by the kept ones."""
    return with_null_directions_of(schema, aliased, root_of_all_rows(fits, source))


def with_null_directions_of(schema: Schema, aliased: Bools, root: Floats) -> Schema:
    """The same, from a `root` (any, d) of the whole design."""
    norms = column_norms(root)
    scale = np.where(norms > 0, norms, 1.0)
    weights = np.linalg.lstsq((root / scale)[:, ~aliased], root[:, aliased], rcond=None)[0]
    directions = np.eye(len(norms))[:, aliased]
    directions[~aliased] = -weights / scale[~aliased, None]
    # Rounding is measured on columns of unit length, so that units and weights do not matter.
    slack = _ROUNDING * np.outer((norms > 0) / scale, norms @ np.abs(directions))
    return replace(schema, null_directions=directions, null_slack=slack)


def with_empty_cells(schema: Schema, fits: GroupFits, source: RowSource) -> Schema:
    """For a lasso, which drops no column. With more terms than rows, all is left to the penalty."""
    has_factors = schema.encoder and any(factor.levels for factor in schema.encoder.factors)
    if not has_factors or fits.sizes.sum() <= fits.n_terms:
        return schema
    aliased = aliased_everywhere(fits, source)
    return with_null_directions(schema, aliased, fits, source) if aliased.any() else schema
