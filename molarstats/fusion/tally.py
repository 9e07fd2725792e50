"""Measurements of many cells, with those that are alike counted together."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import MANY_GROUPS, TINY, Floats

# Cells are alike within these steps in log(1 + score) and in log precision.
_SCORE_STEP, _PRECISION_STEP = 1 / 16, 1 / 2


@dataclass(frozen=True)
class Tally:
    """For each term, `counts` (d, K) of cells with a squared score, a precision and df."""

    counts: Floats
    squares: Floats
    precision: Floats
    df: Floats | None

    @classmethod
    def of(cls, mean: Floats, precision: Floats, df: Floats | None = None) -> "Tally":
        """From cells (M, d) and their groups' `df` (M,). One without precision does not count."""
        squares, precision = (mean**2 * precision).T, precision.T
        if len(mean) < MANY_GROUPS:
            return cls(1.0 * (precision > 0), squares, precision, None if df is None else df[None])
        terms, cells = np.nonzero(precision > 0)
        squares, precision = squares[terms, cells], precision[terms, cells]
        logs, n_terms = np.log(precision), mean.shape[1]
        typical = np.bincount(terms, logs) / np.bincount(terms).clip(1)
        rows = _dense(np.rint((logs - typical[terms]) / _PRECISION_STEP))
        columns = _dense(np.rint(np.log(1 + np.sqrt(squares)) / _SCORE_STEP))
        kinds = _dense(rows * (columns.max(initial=0) + 1) + columns)
        width = kinds.max(initial=0) + 1
        places = terms * width + kinds

        def sums(values: Floats | None) -> Floats:
            return 1.0 * np.bincount(places, values, n_terms * width).reshape(n_terms, width)

        counts = sums(None)
        each = counts.clip(1)
        merged_df = None if df is None else each / sums(1 / df[cells]).clip(TINY)
        return cls(counts, sums(squares) / each, sums(precision) / each, merged_df)


def _dense(codes: np.ndarray) -> np.ndarray:
    """Renumber whole numbers from zero, without gaps."""
    codes = np.nan_to_num(codes, posinf=0, neginf=0).astype(np.int64)
    codes -= codes.min(initial=0)
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
