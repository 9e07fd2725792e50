"""Explain estimates made elsewhere by what is known of their groups, as in a meta-regression."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.design.frames import check_finite, plain
from molarstats.design.labels import check_not_numbers_as_text, factorize, locate, match_labels
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, count, name_some, quote
from molarstats.estimation.reports.assembly import Reading
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import householder, stacked_root
from molarstats.linalg.solve import aliased_columns, solve_roots


def with_moderators(reading: Reading, given: pd.Index, moderators: Any, moderated: Any) -> Reading:
    """Add each moderator's product with each `moderated` term. `given` orders an array's rows."""
    schema = reading.schema
    coded = _coded(_aligned(moderators, given, schema.labels))
    terms = _moderated_terms(schema, moderated)
    added = [
        name if term == schema.intercept_position else f"{schema.terms[term]}:{name}"
        for term in terms
        for name in coded.columns
    ]
    if repeated := [name for name in added if name in schema.columns]:
        raise MolarError(f"{name_some(repeated)} is both a term and a moderator. Rename one.")
    schema = replace(schema, columns=(*schema.columns, *added))
    return replace(reading, schema=schema, fits=_extended(reading.fits, terms, coded.to_numpy()))


def _aligned(moderators: Any, given: pd.Index, labels: pd.Index) -> pd.DataFrame:
    """One row for each of `labels`: by index, or else by position among the `given` labels."""
    try:
        table = pd.DataFrame(moderators)
    except (TypeError, ValueError) as error:
        raise MolarError("moderators must be a table, with a row for each group.") from error
    if isinstance(table.columns, pd.RangeIndex):
        table = table.rename(columns=lambda k: f"z{k + 1}")
    parts = moderators.values() if isinstance(moderators, Mapping) else [moderators]
    if not any(isinstance(part, pd.DataFrame | pd.Series | Mapping) for part in parts):
        if len(table) != len(given):
            raise MolarError(
                f"moderators has {count(len(table), 'row')} for {count(len(given), 'group')}. "
                "Give one for each, or a frame indexed by group."
            )
        table = table.set_axis(given)
    if table.empty or not table.index.is_unique or not table.columns.is_unique:
        raise MolarError("moderators needs one row for each group, and one column for each name.")
    rows = match_labels(labels, table.index)
    if (rows < 0).any():
        raise MolarError(
            f"moderators has no row for {name_some(labels[rows < 0])}. Index it as params is."
        )
    table = table.iloc[rows].rename(columns=str)
    for name, gaps in table.isna().items():
        if gaps.any():
            raise MolarError(
                f"The moderator {quote(name)} is missing for {name_some(labels[gaps.to_numpy()])}. "
                "Fill it, or leave those groups out of params."
            )
    return table


def _coded(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers stay as they are; a factor is coded against its first level, as in a formula."""
    columns = {}
    for name, column in table.items():
        column, what = plain(column), f"The moderator {quote(name)}"
        if column.dtype.kind in "mMc":
            raise MolarError(f"{what} holds {column.dtype} values. Convert it to a number.")
        if column.nunique() == 1:
            raise MolarError(f"{what} is the same for every group. Remove it.")
        if column.dtype.kind in "fi":
            columns[name] = column.to_numpy(np.float64)
            check_finite(columns[name], what)
            continue
        codes, levels = factorize(column, what)
        if not isinstance(column.dtype, pd.CategoricalDtype):
            check_not_numbers_as_text(levels.tolist(), str(name))
        columns |= {f"{name}[T.{level}]": codes == k for k, level in enumerate(levels) if k}
    coded = pd.DataFrame(columns).astype(float)
    if coded.shape[1] + 1 >= len(coded):
        raise MolarError(
            f"The moderators make {count(coded.shape[1], 'column')}, which leaves nothing of "
            f"{count(len(coded), 'group')} to judge them by. Use fewer, or merge levels."
        )
    aliased = aliased_columns(stacked_root(np.column_stack([np.ones(len(coded)), coded])))[1:]
    if aliased.any():
        raise MolarError(
            f"The moderator {name_some(coded.columns[aliased])} is a combination of the others. "
            "Remove it."
        )
    return coded


def _moderated_terms(schema: Schema, moderated: Any) -> Ints:
    if moderated is None:
        return np.arange(len(schema.terms))
    names = [moderated] if isinstance(moderated, str) else moderated
    if np.ndim(names) != 1 or not len(names):
        raise MolarError("moderated must list terms of params. Leave it out for all of them.")
    return np.unique([locate(name, schema.terms, "term") for name in names])


def _extended(fits: GroupFits, terms: Ints, values: Floats) -> GroupFits:
    """Within a group, a product's column is its term's times the moderator's value (M, e)."""
    products = fits.root[:, :, terms, None] * values[:, None, None, :]
    products = products.reshape(fits.n_groups, fits.n_terms, -1)
    solution = solve_roots(householder(np.dstack([fits.root, products, fits.target])))
    center = np.zeros(solution.target.shape[1])
    if fits.intercept is not None:
        sums = np.einsum("gi,gij->j", solution.root[:, :, fits.intercept], solution.root)
        center = np.append(fits.center, sums[fits.n_terms :] / sums[fits.intercept])
    return replace(
        fits, root=solution.root, inverse=solution.inverse, target=solution.target,
        estimable=solution.estimable, center=center,
    )  # fmt: skip
