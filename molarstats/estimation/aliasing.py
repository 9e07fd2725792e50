"""Terms that even all rows together cannot estimate."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.deferred import convergence
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, count, name_some, warn
from molarstats.estimation.methods import METHODS
from molarstats.estimation.options import Options
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.irls import starting_request
from molarstats.groupfit.source import RowSource
from molarstats.linalg.roots import column_norms, stacked_root
from molarstats.linalg.solve import aliased_columns

# A thousand times the tolerance on rank: one row of a million may hold all of a column's error.
_ROUNDING = 1e-8


def estimable_schema(
    schema: Schema, options: Options, fits: GroupFits, source: RowSource
) -> tuple[Schema, Bools]:
    """Drop the aliased terms, and say which are kept.

    A lasso drops none, and records only those of factors. With more terms than rows, it leaves all
    to the penalty.
    """
    everything = np.ones(fits.n_terms, dtype=bool)
    is_lasso = METHODS[options.method].is_lasso
    has_factors = schema.encoder and any(factor.levels for factor in schema.encoder.factors)
    is_left = is_lasso and (not has_factors or fits.sizes.sum() <= fits.n_terms)
    if is_left or fits.estimable.any(axis=0).all():
        return schema, everything
    roots = fits.root
    if fits.separated.any() or not fits.converged.all():  # their roots leave rows out
        roots = source.linearize(starting_request(source, source.totals())).augmented[:, :-1, :-1]
    root = stacked_root(roots)
    aliased = aliased_columns(root, fits.intercept)
    if not aliased.any():
        return schema, everything
    if is_lasso:
        return _with_null_directions(schema, aliased, root), everything
    return without_aliased(schema, aliased, root, fits.sizes.sum()), ~aliased


def without_aliased(schema: Schema, aliased: Bools, root: Floats, n_rows: float) -> Schema:
    """Drop terms that are combinations of earlier ones in a `root` (any, d) of the whole design."""
    if n_rows < len(aliased):
        raise MolarError(
            f"There are {count(len(aliased), 'term')} but only {count(n_rows, 'row')} "
            "in all. Use method='lasso', or fewer terms."
        )
    names = name_some(schema.terms[aliased])
    if aliased.all():
        raise MolarError(f"Every term ({names}) is zero in every row. Check the columns.")
    warn(
        f"Dropped {count(aliased.sum(), 'term')} that no rows can estimate, being constant or "
        f"aliased with (a combination of) earlier terms: {names}. Remove them from the model."
    )
    return _with_null_directions(schema, aliased, root).without(aliased)


def with_unbounded(schema: Schema, unbounded: Bools) -> Schema:
    """Warn of any terms that are separated in all rows together, which no sharing can mend."""
    if not unbounded.any():
        return schema
    note = (
        f"All groups together are separated on {name_some(schema.terms[unbounded])}: the true "
        "maximum is infinite, and the values shown are arbitrary. Merge the level or drop the term."
    )
    warn(note, convergence.ConvergenceWarning)
    return replace(schema, notes=(*schema.notes, note))


def _with_null_directions(schema: Schema, aliased: Bools, root: Floats) -> Schema:
    """Express each aliased column by the kept ones, so that new rows can be held to that."""
    norms = column_norms(root)
    scale = np.where(norms > 0, norms, 1.0)
    weights = np.linalg.lstsq((root / scale)[:, ~aliased], root[:, aliased], rcond=None)[0]
    directions = np.eye(len(norms))[:, aliased]
    directions[~aliased] = -weights / scale[~aliased, None]
    # Rounding is measured on columns of unit length, so that units and weights do not matter.
    slack = _ROUNDING * np.outer((norms > 0) / scale, norms @ np.abs(directions))
    return replace(schema, null_directions=directions, null_slack=slack)
