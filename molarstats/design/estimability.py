"""New rows whose prediction the training rows do not determine."""

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.design.schema import Schema
from molarstats.errors import count, name_some, warn


def rows_to_leave_out(schema: Schema, design: Floats) -> Bools:
    """Flag, with a warning, the rows of `design` (columns, n) that must get no prediction."""
    if schema.aliased and schema.null_directions is None:
        warn(
            f"The fit dropped {name_some(schema.aliased)} as aliased, and does not record how. A "
            "prediction for a combination that no training row had is not estimable, and is "
            "arbitrary here. Refit to have such rows found."
        )
    outside, cause = _outside(schema, design)
    if outside.any():
        outcome = "They are NaN" if schema.aliased else "The penalty alone sets their values"
        warn(
            f"The prediction is not estimable in {count(outside.sum(), 'row')}: {cause}. "
            f"{outcome}. Leave out the interaction or the level, or refit with such rows."
        )
    return outside & bool(schema.aliased)


def warn_of_unmodelled_rows(schema: Schema, design: Floats) -> None:
    """Warn where a new group's rows need a term that the fit could not estimate."""
    outside, cause = _outside(schema, design)
    if outside.any():
        warn(
            f"The model is not estimable in {count(outside.sum(), 'new row')}: {cause}. Whatever "
            "sets them apart will bias the other terms. Refit on the old and new rows together."
        )


def _outside(schema: Schema, design: Floats) -> tuple[Bools, str]:
    """Flag the rows that are no combination of training rows, and say why."""
    if schema.null_directions is None or schema.null_slack is None:
        return np.zeros(design.shape[1], dtype=bool), ""
    beyond = np.abs(schema.null_directions.T @ design) > schema.null_slack.T @ np.abs(design)
    # Each direction is one aliased column, less the kept ones that it is made of.
    names = schema.aliased
    terms = [names[k] for k in np.flatnonzero(beyond.any(axis=1))] if names else []
    cause = "no training row has that level or combination of values"
    return beyond.any(axis=0), cause + f" ({name_some(terms)} was dropped as aliased)" * bool(terms)
