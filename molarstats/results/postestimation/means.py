"""Estimated marginal means: predictions on a reference grid, averaged on the link's scale."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.design.variables import Variables
from molarstats.errors import MolarError, check_choice, count, quote, warn
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit import families
from molarstats.results.postestimation.combinations import Combinations
from molarstats.results.postestimation.effects import with_groups
from molarstats.results.postestimation.population import (
    Population,
    Settings,
    label_columns,
    read_population,
    repeated,
    shift_columns,
    total_shift,
)
from molarstats.results.postestimation.prediction import mean_limits
from molarstats.survey.parts import WEIGHTS

_MOST_GRID_ROWS = 10**6


@dataclass(frozen=True)
class ReferenceGrid:
    """Each variable's values: those in `settings`, a factor's levels, or a covariate's mean."""

    estimation: Estimation
    variables: Variables
    settings: Settings
    data: Any = None
    weights: str = "equal"

    @property
    def has_rows(self) -> bool:
        return self.data is not None or self.estimation.design is not None

    @cached_property
    def population(self) -> Population:
        return read_population(self.estimation, self.variables, self.data, None, False)

    @cached_property
    def values(self) -> Settings:
        names = [*self.variables.names, *shift_columns(self.estimation.schema).values()]
        return {name: self.settings.get(name) or self._default(name) for name in names}

    def _default(self, name: Hashable) -> list[Any]:
        if name in self.variables.factors:
            return list(self.variables.levels(self.variables.factors[name]))
        if not self.has_rows:
            return self._remembered(name)
        rows = self.population
        if not rows.is_numeric(name) or name in label_columns(self.variables):
            return list(rows.columns[name].dropna().drop_duplicates().sort_values())
        return [0, 1] if rows.is_binary(name) else [rows.typical(name)]

    def _remembered(self, name: Hashable) -> list[Any]:
        """A fit keeps the means of its columns, though weighted as its rows were."""
        schema, fits = self.estimation.schema, self.estimation.fits
        if schema.encoder is None and name == schema.intercept and name in ("const", "Intercept"):
            return [1.0]
        unfit = (
            {WEIGHTS}
            if families.is_binomial(schema.family)
            else {WEIGHTS, "weights", "var_weights"}
        )
        is_kept = fits.constants is not None and fits.intercept is not None and not fits.is_imputed
        factors = [f.expression for f in self.variables.encoder.factors if f.expression.is_column]
        codes = [e.code for e in factors if e.columns == [name]] if schema.encoder else [name]
        codes = [code for code in codes if code in schema.terms and code != schema.intercept]
        if not (is_kept and codes) or unfit & schema.row_arguments.keys():
            raise MolarError(
                f"The mean of {quote(name)} needs the rows, which this result does not hold. Pass "
                f"them as data=, or choose a value with at={{{quote(name)}: ...}}."
            )
        position = schema.terms.get_loc(codes[0])
        column, ones = fits.root[:, :, position], fits.root[:, :, fits.intercept]
        # Only a column of zeros and ones equals its square in every group, whatever the weights.
        is_binary = np.allclose((column * ones).sum(axis=1), (column**2).sum(axis=1), 1e-9, 1e-9)
        return [0, 1] if is_binary else [float(fits.center[position])]

    def named(self, terms: Any, role: str = "terms") -> list[Hashable]:
        """Read a variable, a list of them, or ``"a:b"``."""
        if terms is None:
            return []
        if isinstance(terms, str) and terms not in self.variables.names:
            terms = [part.strip() for part in re.split(r"[:*+](?![^(]*\))", terms)]
        terms = terms if pd.api.types.is_list_like(terms) else [terms]
        for term in terms if self.estimation.schema.encoder is None else ():
            if any(
                str(name).startswith((f"{term}[", f"C({term}")) for name in self.variables.names
            ):
                raise MolarError(
                    f"The levels of {quote(term)} need the formula, and this result has none. Fit "
                    "from a formula and rows, or give t_test the coefficients."
                )
        return list(dict.fromkeys(self.variables.named(term, role) for term in terms))

    def rows(self, focal: list[Hashable]) -> tuple[Floats, Floats]:
        """The averaged design (c, k) and shift (k,) for every combination of the `focal` values.

        A column is averaged over the variables in its own term only, so the whole grid of many
        factors is never built.
        """
        check_choice("weights", self.weights, ("equal", "proportional"))
        encoder, schema = self.variables.encoder, self.estimation.schema
        others = {name for name in self.values if name not in focal and len(self.values[name]) > 1}
        reads = [
            others & {name for k in block.factors for name in encoder.factors[k].expression.columns}
            for block in encoder.blocks
        ]
        columns, shares = self._crossed(focal, others & {*shift_columns(schema).values()})
        n_rows = len(next(iter(columns.values()), [0]))
        shift = (np.zeros(n_rows) + total_shift(schema, columns)).reshape(-1, len(shares)) @ shares
        design = np.empty((len(encoder.column_names), len(shift)))
        for averaged in {frozenset(names) for names in reads}:
            columns, shares = self._crossed(focal, averaged)
            n_rows = len(shift) * len(shares)
            every = self.variables.design(self.variables.encode(columns, n_rows), n_rows)
            own = self.variables.columns_of([names == averaged for names in reads])
            design[own] = every[own].reshape(own.sum(), len(shift), len(shares)) @ shares
        return design, shift

    def _crossed(
        self, focal: list[Hashable], averaged: set[Hashable] | frozenset[Hashable]
    ) -> tuple[dict[Hashable, pd.Series], Floats]:
        """Columns for all combinations, `averaged` ones fastest, and the shares of those."""
        inner = [name for name in self.values if name in averaged]
        sizes = [len(self.values[name]) for name in (*focal, *inner)]
        if (n_rows := int(np.prod(sizes, dtype=float))) > _MOST_GRID_ROWS:
            raise MolarError(f"The grid has {count(n_rows, 'row')}. Name fewer terms or values.")
        codes = dict(zip((*focal, *inner), np.indices(sizes).reshape(-1, n_rows), strict=True))
        columns = {n: repeated(values, codes.get(n, n_rows)) for n, values in self.values.items()}
        shares = np.ones(sizes[len(focal) :])
        counted = [name for name in inner if name not in self.settings]
        if self.weights == "proportional" and counted:
            rows, frequencies = self.population, np.zeros([len(self.values[n]) for n in counted])
            cells = [pd.Index(self.values[n]).get_indexer(rows.columns[n]) for n in counted]
            known = np.min(cells, axis=0) >= 0
            np.add.at(frequencies, tuple(cell[known] for cell in cells), rows.weights[known])
            shares *= frequencies.reshape(
                [len(self.values[n]) if n in counted else 1 for n in inner]
            )
        return columns, shares.ravel() / shares.sum()


def marginal_means(
    grid: ReferenceGrid, focal: list[Hashable], by_group: bool, alpha: float
) -> pd.DataFrame:
    estimation = grid.estimation
    schema, fusion = estimation.schema, estimation.fusion
    design, shift = grid.rows(focal)
    if (is_unknown := grid.variables.undetermined(design)).any():
        warn(
            f"{count(is_unknown.sum(), 'mean')} cannot be estimated, for want of training rows "
            "with some combination of values, and are NaN. Choose levels with at=."
        )
    rows = grid.variables.kept(design)
    params = fusion.params if by_group else fusion.shared[None]
    linear = (params @ rows.T + np.where(is_unknown, np.nan, shift)).ravel()
    columns = {"estimate": families.mean_of(schema.family, linear)}
    if estimation.has_intervals:
        errors = Combinations(estimation)
        if by_group:
            groups = np.arange(len(params)).repeat(len(rows))
            error, df = errors.of_groups(np.tile(rows, (len(params), 1)), groups)
        else:
            error, df = errors.of_shared(rows)
        columns |= _on_response_scale(estimation, linear, error + 0 * linear, df, alpha)
    if not np.isfinite(columns["estimate"][~np.isnan(linear)]).all():
        warn("Some means are infinite or undefined. Choose values nearer the data with at=.")
    index = pd.MultiIndex.from_product(
        [grid.values[name] for name in focal] or [["overall"]], names=focal or ["term"]
    )
    return pd.DataFrame(columns, with_groups(index, schema.labels if by_group else None))


def _on_response_scale(
    estimation: Estimation, linear: Floats, error: Floats, df: Floats, alpha: float
) -> dict[str, Floats]:
    """Limits are made on the link's scale, so they stay in the mean's range."""
    family = estimation.schema.family
    lower, upper = mean_limits(family, linear, error, df, alpha)
    if family is not None:
        with np.errstate(all="ignore"):
            error = error * np.abs(family.link.inverse_deriv(linear))
    return {"std_error": error, "lower": lower, "upper": upper}
