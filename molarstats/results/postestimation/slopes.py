"""The derivative of a design in one of its variables."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.design.formula.factors import Factor, evaluate
from molarstats.design.variables import Columns, Encoded, Variables
from molarstats.errors import MolarError, quote, warn
from molarstats.results.postestimation.population import computed_with

_STEPS = 10.0 ** -np.arange(4, 24)  # in the variable's standard deviations
_AGREEMENT = 1e-4  # of two successive slopes; the extrapolated one is far closer to their limit
_JUMP = 1e-3  # of a column's range; over the shortest step, only a jump moves it more


def design_slope(
    variables: Variables, columns: Columns, encoded: Encoded, name: Hashable, size: float
) -> Floats:
    """The derivative (c, n), by the product rule. `size` is the variable's usual distance."""
    encoder, n_rows = variables.encoder, len(columns[name])
    total = np.zeros((len(encoder.column_names), n_rows))
    for k, factor in enumerate(encoder.factors):
        if factor.levels is None and name in computed_with(factor):
            slope = _derivative(factor, columns, name, size)
            holds = variables.columns_of([k in block.factors for block in encoder.blocks])
            design = variables.design([*encoded[:k], slope, *encoded[k + 1 :]], n_rows)
            total[holds] += design[holds]
    return total


def _derivative(factor: Factor, columns: Columns, name: Hashable, size: float) -> Floats:
    """The mean (n, width) of the slopes to the left and the right, or the one that exists."""
    x = columns[name].to_numpy(np.float64)
    if factor.expression.is_column:
        return np.ones((len(x), 1))

    def at(rows: Ints, values: Floats) -> Floats:
        some = {n: columns[n].take(rows).reset_index(drop=True) for n in factor.expression.columns}
        numbers = evaluate(factor.expression, some | {name: pd.Series(values)}, len(rows)).numbers
        assert numbers is not None
        return numbers

    here = at(np.arange(len(x)), x)
    slopes, rises = np.swapaxes([_one_sided(at, x, here, way * size) for way in (1, -1)], 0, 1)
    reach = np.where(np.ptp(here, axis=0) > 0, np.ptp(here, axis=0), np.abs(here[0]) + 1.0)
    slope = np.nansum(slopes, axis=0) / np.isfinite(slopes).sum(axis=0).clip(1)
    if (rises > _JUMP * reach).any() or (np.ptp(here, axis=0).any() and not slope.any()):
        warn(
            f"{quote(factor.expression.code)} moves in steps, which a slope in {quote(name)} "
            "leaves out. Write it inside C(), or compare values with marginal_means."
        )
    elif rises.any():
        warn(
            f"{quote(factor.expression.code)} has an infinite slope in some rows, so the "
            f"effect of {quote(name)} means nothing. Choose other values with at=."
        )
    return slope


def _one_sided(
    at: Callable[[Ints, Floats], Floats], x: Floats, here: Floats, size: float
) -> tuple[Floats, Floats]:
    """Shorten each row's step tenfold until two slopes agree, and extrapolate as Richardson did.

    Returns the slopes (n, width), NaN where they have no limit; and for those, how far the factor
    moved over the last step at which it was defined.
    """
    slopes, last = np.full((2, *here.shape), np.nan)
    rises = np.zeros(here.shape)
    slack = 1e-13 * np.abs(here).max(axis=1, keepdims=True) / abs(size * _STEPS[1])  # rounding
    rows = np.flatnonzero(~np.isnan(x))
    for step in size * _STEPS:
        moved = x[rows] + step
        try:
            rise = at(rows, moved) - here[rows]
        except MolarError:  # a spline refuses all rows if one is beyond its knots
            moved = np.where((moved < np.nanmin(x)) | (moved > np.nanmax(x)), x[rows], moved)
            rise = at(rows, moved) - here[rows]
        with np.errstate(all="ignore"):
            slope = rise / (moved - x[rows])[:, None]
        slope[np.isinf(slope)] = np.nan
        if step == size * _STEPS[0]:  # a slope of zero is reached only in this absolute sense
            slack[rows] += _AGREEMENT * np.abs(np.nan_to_num(slope)).max(axis=1, keepdims=True)
        change = slope - last[rows]
        agrees = (np.abs(change) <= _AGREEMENT * np.abs(slope) + slack[rows]).all(axis=1)
        slopes[rows[agrees]] = (slope + change / 9)[agrees]
        rises[rows] = np.where(np.isnan(slope), rises[rows], np.abs(rise) * ~agrees[:, None])
        last[rows] = slope
        rows = rows[~agrees]
        if not len(rows):
            break
    return slopes, rises
