"""Observed against expected outcomes, and each group's rate in one standard population."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.design import matrices, newdata
from molarstats.design.frames import as_frame, as_numbers, find_column, per_row
from molarstats.design.labels import match_labels
from molarstats.design.rows import GroupedRows
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.design.selection import describe_dropped
from molarstats.errors import MolarError, count, name_some, quote, warn
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit import families
from molarstats.inference.standardization import standardized_means
from molarstats.linalg.roots import row_squares
from molarstats.results.postestimation.intervals import check_alpha
from molarstats.results.postestimation.levels import error_parts
from molarstats.results.postestimation.population import group_means, sampling_scale
from molarstats.results.postestimation.prediction import mean_limits
from molarstats.survey import imputations
from molarstats.survey.parts import WEIGHTS, Layout, Part
from molarstats.survey.structure import IMPLIED


@dataclass(frozen=True)
class _Cases:
    """One imputation's `rows`, with the fit's group codes, all their weights, and an offset."""

    rows: GroupedRows
    weights: Floats
    offset: Floats

    def has_columns_of(self, other: "_Cases") -> bool:
        is_same = np.array_equal(self.rows.exog, other.rows.exog)
        return is_same and np.array_equal(self.offset, other.offset)


def standardized_rates(estimation: Estimation, data: Any, alpha: float) -> pd.DataFrame:
    alpha, schema, uncertainty = check_alpha(alpha), estimation.schema, estimation.uncertainty
    if data is None and estimation.design is None:
        raise MolarError(
            "standardized_rates needs the rows, which this result does not hold (it was loaded, "
            "extended, or fitted from summaries or partitions). Pass them as data=."
        )
    is_population = data is not None and not _has_outcomes(estimation, data)
    each = list(_imputed_rows(estimation, None if is_population else data))
    if is_population:
        table, weights = _population(schema, data)
    else:
        distinct = each[:1] if all(cases.has_columns_of(each[0]) for cases in each[1:]) else each
        table = np.vstack(
            [np.column_stack([cases.rows.exog.T, cases.offset]) for cases in distinct]
        )
        weights = np.concatenate([cases.weights for cases in distinct])
    if "exposure" in schema.row_arguments:
        weights, table[:, -1] = weights * np.exp(table[:, -1]), 0.0
    family, fusion = schema.family, estimation.fusion
    rate, gradient = standardized_means(family, table, weights / weights.sum(), fusion.params)
    own, shared = error_parts(uncertainty.cells, gradient)
    error = np.sqrt(own + row_squares(shared))
    df = uncertainty.cell_df[:, estimation.fits.intercept or 0]
    with np.errstate(all="ignore"):
        linear, stretch = (rate, 1.0)
        if family is not None:
            linear, stretch = family.link(rate), np.abs(family.link.deriv(rate))
    lower, upper = mean_limits(family, linear, error * stretch, df, alpha)
    if (lost := ~np.isfinite(rate + error)).any():
        warn(
            f"The coefficients of {name_some(schema.labels[lost])} give some of the population no "
            "possible mean, so they have no rate. Use a link that keeps means in range."
        )
    columns = _observed_and_expected(estimation, each) if each else {}
    columns |= {"estimate": rate, "std_error": error, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, schema.labels.copy())


def _observed_and_expected(estimation: Estimation, each: list[_Cases]) -> dict[str, Floats]:
    family, sums = estimation.schema.family, np.zeros((3, estimation.fits.n_groups + 1))
    for cases in each:  # a group that the fit has not seen goes to the spare last place
        rows = cases.rows
        expected = families.mean_of(family, estimation.fusion.shared @ rows.exog + cases.offset)
        totals = rows.sum(np.array([rows.endog, expected, np.ones(len(expected))]) * cases.weights)
        sums[:, rows.groups] += totals / len(each)
    observed, expected, weights = sums[:, :-1]
    if (absent := weights == 0).any():
        warn(
            f"data has no rows of {count(absent.sum(), 'group')}, whose ratio is NaN: "
            f"{name_some(estimation.schema.labels[absent])}."
        )
    if (is_zero := (expected == 0) & ~absent).any():
        warn(
            f"The expected outcome of {name_some(estimation.schema.labels[is_zero])} is zero, so "
            "the ratio is undefined. Compare observed and expected by their difference."
        )
    is_count = families.has_unit_dispersion(family) or "exposure" in estimation.schema.row_arguments
    with np.errstate(all="ignore"):
        if not is_count:
            observed, expected = observed / weights, expected / weights
        return {"observed": observed, "expected": expected, "ratio": observed / expected}


def _has_outcomes(estimation: Estimation, data: Any) -> bool:
    """Whether `data` has the columns of the response and of the groups."""
    schema, imputed = estimation.schema, estimation.options.imputations or {}
    if schema.response is None or not schema.group_columns:
        return False
    read = [name for factor in schema.response.factors for name in factor.expression.columns]
    names = [column for name in read for column in imputed.get(str(name), (name,))]
    frame = as_frame(data)
    return all(find_column(frame, name) is not None for name in (*names, *schema.group_columns))


def _imputed_rows(estimation: Estimation, data: Any) -> Iterator[_Cases]:
    """From `data`, or else from the fit's rows if it holds them."""
    schema, imputed = estimation.schema, estimation.options.imputations or {}
    design = estimation.design if data is None else _read(schema, imputed, data)
    if design is None:
        return
    rows, codes = design.rows, match_labels(design.schema.labels, schema.labels)
    if (codes < 0).any():
        warn(
            f"{count((codes < 0).sum(), 'group')} not seen in the fit only count toward the "
            f"population: {name_some(design.schema.labels[codes < 0])}."
        )
    layout = Layout(schema, None, imputed, max(map(len, imputed.values()), default=1))
    # Other imputations' columns are built anew, with a stand-in for what was given as an array.
    arrays = dict.fromkeys(_given_as_arrays(schema), 1.0)
    part = Part(layout, design.frame, design, arrays)
    weights = np.ones(len(design.positions)) if rows.weights is None else rows.weights
    if schema.row_arguments.get(WEIGHTS):
        if data is None:  # the fit's rows are held without them
            weights = weights * part.sampling_weights
        weights = weights / group_means(part.sampling_weights, rows.repeat(rows.groups))
    for which in range(layout.n_imputations):
        rows = part.rows(which)
        offset = design.rows.offset if arrays else rows.offset
        offset = np.zeros(len(weights)) if offset is None else offset
        yield _Cases(replace(rows, groups=codes[rows.groups]), weights, offset)


def _given_as_arrays(schema: Schema) -> list[str]:
    return [name for name, column in schema.row_arguments.items() if column is None]


def _read(schema: Schema, imputed: imputations.Imputed, data: Any) -> GroupedDesign:
    frame = as_frame(data)
    if unnamed := _given_as_arrays(schema):
        raise MolarError(
            f"The model was given {unnamed[0]} as an array, so data cannot supply it. Refit with "
            "a column's name, or call standardized_rates() on the fit that holds its rows."
        )
    if IMPLIED in schema.row_arguments.values():
        raise MolarError(
            "The weights were implied by fpc, so data cannot supply them. Refit with "
            "Survey(weights=), or call standardized_rates() on the fit that holds its rows."
        )
    first = imputations.completed(frame, imputed and imputations.read_columns(imputed, frame), 0)
    design = newdata.design_like(schema, first)
    if dropped := design.schema.dropped_rows:
        warn(f"Left out {count(sum(dropped.values()), 'row')} ({describe_dropped(dropped)}).")
    return design


def _population(schema: Schema, data: Any) -> tuple[Floats, Floats]:
    """Columns and offset (n, d + 1), and weights (n,) from any of the model's that `data` has."""
    frame = as_frame(data) if schema.encoder else matrices.match_exog(data, schema)[0]
    new = newdata.rows_to_predict(schema, data, groups=np.zeros(len(frame)))
    weights = np.ones(len(new.positions))
    for argument, name in schema.row_arguments.items():
        if argument.endswith("weights") and name and find_column(frame, name) is not None:
            weights *= as_numbers(per_row(frame, name, argument), quote(name))[new.positions]
    if not (len(weights) and np.isfinite(weights).all() and weights.min() >= 0 and weights.any()):
        raise MolarError("data needs complete rows, and weights that are finite and not negative.")
    weights /= sampling_scale(schema, frame, new.positions)
    if lost := len(new.index) - len(weights):
        warn(f"Left {count(lost, 'row')} out of the population: incomplete, or not estimable.")
    return np.column_stack([new.exog, new.offset])[weights > 0], weights[weights > 0]
