"""Average marginal effects on the response scale, with errors by the delta method."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from molarstats.arrays import Floats, Ints
from molarstats.design.response import Family
from molarstats.design.variables import Columns, Encoded, Variables
from molarstats.errors import MolarError, check_choice, name_some, warn
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit import families
from molarstats.results.postestimation.combinations import Combinations
from molarstats.results.postestimation.population import (
    Population,
    label_columns,
    read_settings,
    shift_columns,
    total_shift,
)
from molarstats.results.postestimation.slopes import design_slope
from molarstats.results.report import tables


@dataclass(frozen=True)
class Change:
    """A move from `start` by `move`, in one step or as a derivative.

    Both (c + 1, n) hold the design, and last the offset, whose coefficient is one.
    """

    name: str
    start: Floats
    move: Floats
    is_discrete: bool


@dataclass(frozen=True)
class Averaging:
    """Rows with their `params` (n, d), and weighted sums of them in each of M groups."""

    family: Family | None
    params: Floats
    codes: Ints
    weights: Floats
    n_groups: int

    @cached_property
    def sums(self) -> sparse.csr_matrix:
        entries = self.weights, (self.codes, np.arange(len(self.codes)))
        return sparse.csr_matrix(entries, (self.n_groups, len(self.codes)))

    def effect(self, start: Floats, move: Floats, is_discrete: bool) -> tuple[Floats, Floats]:
        """The summed effects (M,) of a change of the rows (n, d), and their gradients (M, d)."""
        step = np.einsum("ij,ij->i", move, self.params)
        if self.family is None or families.is_linear(self.family):
            return self.sums @ step, self.sums @ move
        link = self.family.link
        before = np.einsum("ij,ij->i", start, self.params)
        slope = link.inverse_deriv(before)
        if is_discrete:
            values = link.inverse(before + step) - link.inverse(before)
            along = link.inverse_deriv(before + step)
            across = along - slope
        else:
            values, along, across = slope * step, slope, link.inverse_deriv2(before) * step
        return self.sums @ values, self.sums @ (along[:, None] * move + across[:, None] * start)


@dataclass(frozen=True)
class Margins:
    """What was asked of `get_margeff`, which documents it."""

    estimation: Estimation
    variables: Variables
    population: Population
    by_group: bool
    shared: bool
    dummy: bool | None
    alpha: float

    def table(self, at: Any, chosen: Any) -> pd.DataFrame:
        settings, statistic = {}, None
        if isinstance(at, Mapping):
            settings = read_settings(at, self.variables)
        else:
            check_choice("at", at, ("overall", "mean", "median"))
            statistic = None if at == "overall" else at
        names = self._chosen(chosen)
        listed = [name for name, values in settings.items() if len(values) > 1]
        parts = []
        for values in product(*settings.values()):
            setting = dict(zip(settings, values, strict=True))
            for term, part in self._at(setting, statistic, names):
                parts.append(((term, *(setting[name] for name in listed)), part))
        if not parts:
            raise MolarError(
                "There is no variable whose effect could be taken; a column of labels has none. "
                "Add a term, or name a number or a factor in variables=."
            )
        order = {term: k for k, term in enumerate(dict.fromkeys(key[0] for key, _ in parts))}
        parts.sort(key=lambda pair: order[pair[0][0]])
        table = self._joined([key for key, _ in parts], [part for _, part in parts], listed)
        if (undefined := ~np.isfinite(table.estimate)).any():
            terms = table.index.get_level_values("term")[undefined].unique()
            warn(
                f"The effect of {name_some(terms)} is NaN: it is not estimable, since it needs a "
                "combination of values that no training row has, or it leaves the mean's range. "
                "Leave out the aliased term, or choose other rows with at= or data=."
            )
        return table

    def _chosen(self, chosen: Any) -> list[Hashable]:
        if chosen is None:
            schema = self.variables.schema
            return [n for n in self.variables.names if schema.encoder or n != schema.intercept]
        chosen = chosen if pd.api.types.is_list_like(chosen) else [chosen]
        return list(dict.fromkeys(self.variables.named(name, "variables") for name in chosen))

    @cached_property
    def _labels(self) -> set[Hashable]:
        return label_columns(self.variables)

    @cached_property
    def _errors(self) -> Combinations:
        return Combinations(self.estimation)

    @cached_property
    def _codes(self) -> Ints:
        return self.population.codes.clip(0)  # rows without a group are only summed overall

    @cached_property
    def _sizes(self) -> Floats:
        return np.bincount(self._codes, self.population.weights, self.estimation.fits.n_groups)

    def _at(
        self, setting: dict[Hashable, Any], statistic: str | None, names: list[Hashable]
    ) -> Iterator[tuple[str, dict[str, Floats]]]:
        variables, fusion, schema = self.variables, self.estimation.fusion, self.estimation.schema
        rows, codes, weights = self.population, self._codes, self.population.weights
        if statistic is not None:
            numeric = {*variables.names, *shift_columns(schema).values()} - {*variables.factors}
            # A 0/1 column keeps its share of ones, as a factor does.
            numeric = {n for n in numeric - self._labels if rows.is_numeric(n)}
            numeric = {n for n in numeric if statistic == "median" or not rows.is_binary(n)}
            setting = {name: rows.typical(name, statistic) for name in numeric}
        rows = rows.at(setting)
        shares = weights / weights.sum()
        if statistic is not None:  # one average row stands for every group's
            codes, weights = np.arange(len(self._sizes)), self._sizes
        params = fusion.shared[None] if self.shared else fusion.params[codes]
        params = np.column_stack([params, np.ones(len(params))])
        params = np.broadcast_to(params, (len(codes), params.shape[1]))
        averaging = Averaging(schema.family, params, codes, weights, len(self._sizes))
        for change in self._changes(rows, names):
            start, move = change.start, change.move
            if statistic is not None:
                start, move = (np.tile(x @ shares, (len(codes), 1)).T for x in (start, move))
            sizes = np.abs(move) + np.abs(start) * change.is_discrete
            is_unknown = variables.undetermined(move[:-1], sizes[:-1])
            if not families.is_linear(schema.family):
                is_unknown |= variables.undetermined(start[:-1])
            start, move = (np.column_stack([variables.kept(x[:-1]), x[-1]]) for x in (start, move))
            with np.errstate(all="ignore"):
                totals, gradients = averaging.effect(start, move, change.is_discrete)
            totals[averaging.sums @ is_unknown.astype(float) > 0] = np.nan
            yield change.name, self._columns(totals, gradients[:, :-1])

    def _changes(self, rows: Population, names: list[Hashable]) -> Iterator[Change]:
        variables, n_rows = self.variables, len(rows)
        encoded = variables.encode(rows.columns, n_rows)
        done = set(variables.factors.values())

        def with_offset(encoded: Encoded, columns: Columns) -> Floats:
            shift = np.zeros(n_rows) + total_shift(variables.schema, columns)
            shift += 0.0 if self.shared else rows.further
            return np.vstack([variables.design(encoded, n_rows), shift])

        def set_to(name: Hashable, value: Any) -> Floats:
            columns = rows.at({name: value}).columns
            return with_offset(variables.encode(columns, n_rows, encoded, name), columns)

        def contrasts(position: int, name: Hashable | None) -> Iterator[Change]:
            def design(level: int) -> Floats:
                if name is not None:
                    return set_to(name, levels[level])
                changed = [*encoded[:position], np.full(n_rows, level), *encoded[position + 1 :]]
                return with_offset(changed, rows.columns)

            levels, reference = variables.levels(position), variables.reference_level(position)
            code, start = variables.encoder.factors[position].expression.code, design(reference)
            for k in (k for k in range(len(levels)) if k != reference):
                origin = here if self.dummy is False else start
                yield Change(
                    f"{code}[T.{levels[k]}]", origin, design(k) - start, self.dummy is not False
                )

        here = with_offset(encoded, rows.columns)
        for name in names:
            if name in variables.factors:
                yield from contrasts(variables.factors[name], name)
                continue
            reading = {
                k: factor
                for k, factor in enumerate(variables.encoder.factors)
                if name in factor.expression.columns
            }
            is_smooth = any(factor.levels is None for factor in reading.values())
            is_smooth &= name not in self._labels
            if is_smooth and self.dummy and self.population.is_binary(name):
                start = set_to(name, 0)
                yield Change(str(name), start, set_to(name, 1) - start, True)
                continue
            if is_smooth and rows.is_numeric(name):
                yield Change(str(name), here, self._slope(rows.columns, encoded, name), False)
            for position, factor in reading.items():  # such as I(age > 65)
                if factor.levels is not None and position not in done:
                    done.add(position)
                    yield from contrasts(position, None)

    def _slope(self, columns: Columns, encoded: Encoded, name: Hashable) -> Floats:
        """The derivative of the design and the offset, which moves too if it is this variable."""
        x = columns[name].to_numpy(np.float64)
        usual = self.population.columns[name]
        size = usual.std() if usual.min() < usual.max() else np.nanmax(np.abs(x)) or 1.0
        shift = np.zeros(len(x))
        for word, column in shift_columns(self.variables.schema).items():
            if column == name:
                shift += 1.0 if word == "offset" else 1 / x
        return np.vstack([design_slope(self.variables, columns, encoded, name, size), shift])

    def _columns(self, totals: Floats, gradients: Floats) -> dict[str, Floats]:
        sizes, errors = self._sizes, self._errors
        present = np.flatnonzero(sizes)
        if self.by_group:
            estimate = totals[present] / sizes[present]
            gradients = gradients[present] / sizes[present, None]
        else:
            estimate, gradients = totals.sum(keepdims=True) / sizes.sum(), gradients / sizes.sum()
        if not self.estimation.has_intervals:
            return {"estimate": estimate}
        gradients = np.where(np.isfinite(gradients), gradients, 0.0)
        if self.shared:
            error, df = errors.of_shared(
                gradients if self.by_group else gradients.sum(axis=0)[None]
            )
        elif self.by_group:
            error, df = errors.of_groups(gradients, present)
        else:
            error, df = errors.of_total(gradients)
        error = np.where(np.isfinite(estimate), error, np.nan)
        columns = tables.wald_columns(estimate, error, df, self.alpha)
        if len(error) > len(estimate):  # a conclusion must hold under either error
            wider = np.argmax(columns["upper"], keepdims=True)
            pvalue = columns["pvalue"].max(keepdims=True)
            columns = {name: values[wider] for name, values in columns.items()} | {"pvalue": pvalue}
        return {"estimate": estimate, **columns}

    def _joined(
        self, keys: list[tuple[Any, ...]], parts: list[dict[str, Floats]], listed: list[Hashable]
    ) -> pd.DataFrame:
        index = pd.MultiIndex.from_tuples(keys, names=["term", *listed])
        columns = {name: np.column_stack([p[name] for p in parts]).ravel() for name in parts[0]}
        groups = self.estimation.schema.labels[self._sizes > 0] if self.by_group else None
        return pd.DataFrame(columns, with_groups(index, groups))


def with_groups(index: pd.MultiIndex, groups: pd.Index | None) -> pd.Index:
    """Repeat an index for each of the `groups`, which become its first level."""
    if groups is None:
        return index if index.nlevels > 1 else index.get_level_values(0)
    return pd.MultiIndex(
        [groups.to_flat_index(), *index.levels],
        [
            np.arange(len(groups)).repeat(len(index)),
            *(np.tile(c, len(groups)) for c in index.codes),
        ],
        names=["group", *index.names],
    )
