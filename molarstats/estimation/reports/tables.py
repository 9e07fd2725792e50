"""Tables of estimates, with standard errors or covariances, from any software."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.design.labels import sort_order
from molarstats.design.response import Family, check_family
from molarstats.errors import MolarError, name_some, quote
from molarstats.estimation.arguments import per_group
from molarstats.estimation.reports import agreement
from molarstats.estimation.reports.assembly import Reading, assemble, site_schema
from molarstats.groupfit.families import is_linear
from molarstats.groupfit.reported import Report, information_root


def read_estimates(
    params: Any, bse: Any, cov: Any, nobs: Any, scale: Any, family: Family | None
) -> Reading:
    if (bse is None) == (cov is None):
        raise MolarError("Give either bse= or cov=. Full covariances make better use of the data.")
    if nobs is None:
        raise MolarError("nobs is missing. Give each group's number of rows; it sets the cut-offs.")
    table = by_group(params, "params")
    given, terms = table.index, table.columns
    order = sort_order(given)
    sizes = per_group("nobs", nobs, given, "()")
    scales = None if scale is None else per_group("scale", scale, given, "()")
    schema = site_schema(given[order], list(terms), "y", family and check_family(family))
    errors = None if bse is None else _like(table, bse)
    reports = []
    for m in order:
        label, estimates = given[m], table.to_numpy()[m]
        columns = np.flatnonzero(~np.isnan(estimates))
        if errors is None:
            covariance = _covariance(cov, m, label, terms, columns)
        else:
            covariance = np.diag(np.sign(errors[m, columns]) * errors[m, columns] ** 2)
        root = information_root(covariance, len(columns)) if len(columns) else np.zeros((0, 0))
        if root is None or np.isinf(estimates).any():
            raise MolarError(
                f"Group {quote(label)} needs finite estimates, and positive standard errors or a "
                "positive definite covariance for them. Set a term it cannot estimate to NaN."
            )
        dispersion, df = (1.0, np.inf) if scales is None else (scales[m], sizes[m] - len(columns))
        level = root[:, columns == schema.intercept_position]
        if scales is None and errors is None and level.size and is_linear(schema.family):
            # In least squares the intercept's information is rows over the noise variance.
            dispersion, df = sizes[m] / np.sum(level**2), sizes[m] - len(columns)
        df = df if df > 0 else np.inf
        names, root = tuple(terms[columns]), root * np.sqrt(dispersion)
        weight_sum = None if errors is None else sizes[m]  # errors alone do not show the weights
        reports.append(
            Report(names, estimates[columns], root, sizes[m], dispersion, df, weight_sum=weight_sum)
        )
    if (unreported := table.isna().all()).any():
        raise MolarError(f"No group reports {name_some(terms[unreported])}. Drop it from params.")
    agreement.check_terms(schema.labels, reports, list(terms), may_lack=True)
    notes = schema.notes + agreement.unchecked_transforms(list(terms))
    reading = assemble(replace(schema, notes=notes), reports, drops_aliased=True)
    is_inferred = scales is None and bool(np.isfinite(reading.fits.dispersion_df).any())
    return replace(reading, fits=replace(reading.fits, infers_dispersion=is_inferred))


def by_group(values: Any, argument: str) -> pd.DataFrame:
    """A table with groups as rows; a dict holds one Series or dict per group."""
    try:
        if isinstance(values, Mapping):
            labels = pd.Index(list(values), tupleize_cols=False)
            values = pd.DataFrame([pd.Series(row) for row in values.values()]).set_axis(labels)
        elif not isinstance(values, pd.DataFrame):
            values = pd.DataFrame(np.asarray(values)).rename(columns=lambda k: f"x{k + 1}")
        table = values.astype(float).rename(columns=str)
    except (TypeError, ValueError) as error:
        raise MolarError(f"{argument} must be a table of numbers, groups by terms.") from error
    if table.empty or not table.index.is_unique or not table.columns.is_unique:
        raise MolarError(f"{argument} needs one row for each group and one column for each term.")
    return table


def _like(table: pd.DataFrame, bse: Any) -> Floats:
    errors = by_group(bse, "bse")
    if isinstance(bse, Mapping | pd.DataFrame):
        return errors.reindex(index=table.index, columns=table.columns).to_numpy()
    if errors.shape != table.shape:
        raise MolarError(f"bse has shape {errors.shape}, but params has {table.shape}.")
    return errors.to_numpy()


def _covariance(cov: Any, m: int, label: Hashable, terms: pd.Index, columns: Floats) -> Floats:
    try:
        key = label if isinstance(cov, Mapping) else m
        own = cov.loc[label] if isinstance(cov, pd.DataFrame) else cov[key]
        if isinstance(own, pd.DataFrame):
            own = own.rename(index=str, columns=str).loc[terms[columns], terms[columns]]
        matrix = np.asarray(own, dtype=float)
        if matrix.shape == (len(terms),) * 2:
            matrix = matrix[np.ix_(columns, columns)]
        size = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
        if matrix.shape != (len(columns),) * 2 or (np.abs(matrix - matrix.T) > 1e-6 * size).any():
            raise ValueError
    except (LookupError, ValueError, TypeError) as error:
        raise MolarError(
            f"cov needs a symmetric matrix for group {quote(label)}, over its terms "
            f"{name_some(terms[columns])}."
        ) from error
    return matrix
