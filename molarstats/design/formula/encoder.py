"""Turn encoded factors into design columns. patsy chooses the coding and the names."""

import contextlib
import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from molarstats.arrays import Floats, Ints
from molarstats.design.formula.expressions import Columns, Expression
from molarstats.design.formula.factors import Factor
from molarstats.design.rows import Reordering
from molarstats.errors import MolarError, quote
from molarstats.parallel import run_all


@dataclass(frozen=True)
class Block:
    """Columns that are products of some factors; a categorical one enters through its contrast."""

    term: str
    factors: tuple[int, ...]
    contrasts: tuple[Floats | None, ...]


@dataclass(frozen=True)
class Encoder:
    """The right-hand side of a formula, settled on training data.

    `numeric_columns` held numbers then, so they are read as numbers in new data too.
    """

    factors: tuple[Factor, ...]
    blocks: tuple[Block, ...]
    column_names: tuple[str, ...]
    numeric_columns: tuple[Hashable, ...]

    @classmethod
    def settle(
        cls,
        terms: Sequence[patsy.Term],
        factors: Sequence[Factor],
        contrasts: Sequence[Any],
        columns: Columns,
    ) -> "Encoder":
        """Ask patsy how to code the terms, showing it each factor's shape and no rows."""
        stand_ins = {
            factor.expression.code: _StandIn(i, factor, _in_floats(contrast))
            for i, (factor, contrast) in enumerate(zip(factors, contrasts, strict=True))
        }
        terms = [patsy.Term([stand_ins[factor.code] for factor in term.factors]) for term in terms]
        try:
            [info] = patsy.design_matrix_builders([terms], lambda: iter([{}]), eval_env=0)
        except (patsy.PatsyError, ValueError, IndexError, TypeError, AttributeError) as error:
            coded = [s.name() for s in stand_ins.values() if s.contrast is not None]
            raise MolarError(
                f"The factors {coded} cannot be coded: {error}. Check contrasts and reference "
                "levels against the levels in the rows used."
            ) from error
        blocks = tuple(
            Block(
                term.name(),
                tuple(factor.position for factor in part.factors),
                tuple(_matrix(part.contrast_matrices.get(f), f.name()) for f in part.factors),
            )
            for term, parts in info.term_codings.items()
            for part in parts
        )
        numeric = dict.fromkeys(
            name
            for factor in factors
            for name in factor.expression.columns
            if isinstance(columns[name], pd.Series) and columns[name].dtype.kind in "fiu"
        )
        return cls(tuple(factors), blocks, tuple(info.column_names), tuple(numeric))

    def column_terms(self) -> list[str]:
        """Name the formula term that each design column belongs to."""
        return [block.term for block in self.blocks for _ in self._combinations(block)]

    def select(self, encoded: Mapping[Expression, Floats | Ints]) -> list[Floats | Ints]:
        """Pick what `fill` needs from the encoded values of a whole formula."""
        return [encoded[factor.expression] for factor in self.factors]

    def fill(self, encoded: Sequence[Floats | Ints], reorder: Reordering, out: Floats) -> None:
        """Write the design, with its rows reordered, into `out` (d, n)."""
        coded = [i for i, values in enumerate(encoded) if values.ndim == 1]
        moved = run_all(lambda i: reorder(encoded[i]), coded, len(coded) * out.shape[1])
        codes = dict(zip(coded, moved, strict=True))

        def part(i: int, contrast: Floats | None, k: int, into: Floats | None = None) -> Floats:
            if contrast is None:
                return reorder(encoded[i][:, k], into)
            return contrast[:, k].take(codes[i], out=into, mode="wrap")

        def write(task: tuple[Floats, Block, tuple[int, ...]]) -> None:
            column, block, combination = task
            parts = list(zip(block.factors, block.contrasts, combination, strict=True))
            if parts:
                part(*parts[0], column)
            else:
                column[:] = 1.0
            for other in parts[1:]:
                column *= part(*other)

        recipes = [(block, found) for block in self.blocks for found in self._combinations(block)]
        run_all(write, [(c, *recipe) for c, recipe in zip(out, recipes, strict=True)], out.size)

    def _combinations(self, block: Block) -> list[tuple[int, ...]]:
        widths = [
            self.factors[i].width if contrast is None else contrast.shape[1]
            for i, contrast in zip(block.factors, block.contrasts, strict=True)
        ]
        # In patsy's order the leftmost factor varies fastest.
        return [found[::-1] for found in itertools.product(*map(range, widths[::-1]))]


def _in_floats(contrast: Any) -> Any:
    """patsy takes a matrix of booleans or fractions for an object with coding methods."""
    if isinstance(contrast, list | tuple | np.ndarray | pd.DataFrame):
        with contextlib.suppress(TypeError, ValueError):  # patsy then refuses it
            return np.array(contrast, dtype=np.float64)
    return contrast


def _matrix(contrast: patsy.ContrastMatrix | None, code: str) -> Floats | None:
    if contrast is None:
        return None
    matrix = _in_floats(contrast.matrix)
    if matrix.dtype != np.float64 or not np.isfinite(matrix).all():
        raise MolarError(f"The contrast in {quote(code)} must hold finite numbers. Mend it.")
    return np.asarray(matrix)


class _StandIn:
    """Follows patsy's factor protocol with a single made-up row of the right kind."""

    origin = None

    def __init__(self, position: int, factor: Factor, contrast: Any) -> None:
        self.position, self.factor, self.contrast = position, factor, contrast

    def name(self) -> str:
        return self.factor.expression.code

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if self.factor.levels is None:
            return np.zeros((1, self.factor.width))
        return patsy.builtins.C([], self.contrast, levels=self.factor.levels)
