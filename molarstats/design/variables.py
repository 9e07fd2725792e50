"""The variables behind a model's columns: the design at other values of them, and its slope."""

import ast
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.formula import syntax
from molarstats.design.formula.encoder import Block, Encoder
from molarstats.design.formula.expressions import Expression
from molarstats.design.formula.factors import Factor, evaluate
from molarstats.design.rows import Reordering
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, name_some, quote, suggest, warn

Columns = Mapping[Hashable, pd.Series]
Encoded = list[Floats | Ints]


@dataclass(frozen=True)
class Variables:
    """A model's right-hand side. Without a formula, each column is a variable of its own."""

    schema: Schema

    @cached_property
    def encoder(self) -> Encoder:
        if self.schema.encoder is not None:
            return self.schema.encoder
        names = tuple(self.schema.terms)
        if derived := [name for name in names if ":" in name or "**" in name or ")[" in name]:
            warn(
                f"The fit has no formula, so {name_some(derived)} will not move with the variables "
                "that they are made of. For effects through them, fit from a formula and rows."
            )
        factors = tuple(Factor(Expression(f"Q({name!r})", [name], {}), None, 1) for name in names)
        blocks = tuple(Block(name, (k,), (None,)) for k, name in enumerate(names))
        return Encoder(factors, blocks, names, names)

    @cached_property
    def names(self) -> list[Hashable]:
        """Every column that the model reads, in the order of its terms."""
        factors = [self.encoder.factors[k] for block in self.encoder.blocks for k in block.factors]
        return list(dict.fromkeys(name for f in factors for name in f.expression.columns))

    @cached_property
    def factors(self) -> dict[Hashable, int]:
        """The variables that are categorical as they stand, and their place among the factors."""
        found: dict[Hashable, int] = {}
        for k, factor in enumerate(self.encoder.factors):
            tree = syntax.parse_expression(factor.expression.code)
            if isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "C" and tree.args:
                tree = tree.args[0]
            if factor.levels is not None and syntax.bare_name(tree) in factor.expression.columns:
                found.setdefault(syntax.bare_name(tree), k)
        return found

    def levels(self, position: int) -> tuple[Any, ...]:
        return self.encoder.factors[position].levels or ()

    def reference_level(self, position: int) -> int:
        """The level that treatment coding leaves out, or else the first."""
        for block in self.encoder.blocks:
            contrast = dict(zip(block.factors, block.contrasts, strict=True)).get(position)
            if contrast is not None and not contrast.any(axis=1).all():
                return int(np.argmin(contrast.any(axis=1)))
        return 0

    def named(self, name: Any, role: str, others: Collection[Hashable] = ()) -> Hashable:
        """Find a variable by its name, or by the code of its factor."""
        known = [*self.names, *others]
        if name in known:
            return name
        for variable, k in self.factors.items():
            code = self.encoder.factors[k].expression.code
            if code.replace(" ", "") == str(name).replace(" ", ""):
                return variable
        raise MolarError(
            f"{role} names {quote(name)}, which is not a variable of the model."
            f"{suggest(name, known)} The variables are {name_some(known, 12)}."
        )

    def encode(
        self, columns: Columns, n_rows: int, base: Encoded | None = None, changed: Hashable = None
    ) -> Encoded:
        """Evaluate the factors; given a `base`, only those that read the `changed` variable."""
        return [
            _encoded(factor, columns, n_rows)
            if base is None or changed in factor.expression.columns
            else base[k]
            for k, factor in enumerate(self.encoder.factors)
        ]

    def design(self, encoded: Sequence[Floats | Ints], n_rows: int) -> Floats:
        """All columns (c, n), aliased ones included."""
        out = np.empty((len(self.encoder.column_names), n_rows))
        self.encoder.fill(encoded, Reordering(np.arange(n_rows)), out)
        return out

    def columns_of(self, blocks: Sequence[bool]) -> Bools:
        """Spread a flag for each block over its columns."""
        widths = [
            len(replace(self.encoder, blocks=(b,)).column_terms()) for b in self.encoder.blocks
        ]
        return np.repeat(np.array(blocks, dtype=bool), widths)

    def kept(self, design: Floats) -> Floats:
        """The rows (n, d) of a `design`, for the terms that were estimated."""
        return (design[self.schema.kept] if len(design) > len(self.schema.terms) else design).T

    def undetermined(self, design: Floats, sizes: Floats | None = None) -> Bools:
        """Flag the rows (n,) that are no combination of training rows.

        `sizes` are those of the designs that this one is a difference of.
        """
        directions, slack = self.schema.null_directions, self.schema.null_slack
        if directions is None or slack is None or len(design) == len(self.schema.terms):
            return np.zeros(design.shape[1], dtype=bool)
        sizes = np.abs(design) if sizes is None else sizes
        return np.asarray((np.abs(directions.T @ design) > slack.T @ sizes).any(axis=0))


def _encoded(factor: Factor, columns: Columns, n_rows: int) -> Floats | Ints:
    values = evaluate(factor.expression, columns, n_rows)
    if values.is_recomputed:
        raise MolarError(
            f"{quote(factor.expression.code)} depends on other rows, so it has no value for a row "
            "that is changed alone. Compute it as a column first."
        )
    if values.missing().any():
        raise MolarError(
            f"{quote(factor.expression.code)} has no value at some of the settings asked for. "
            "Give at= values for which it is defined."
        )
    return factor.encode(values)
