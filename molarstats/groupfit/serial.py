"""Residuals whose correlation is rho to the power of their distance in time (nlme's corCAR1)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from molarstats.arrays import Floats, Ints
from molarstats.deferred import sparse_linalg
from molarstats.design.rows import GroupedRows
from molarstats.errors import MolarError
from molarstats.groupfit.source import MemorySource, Totals


@dataclass(frozen=True)
class Series:
    """The rows in `order` of series and time; each one's `previous` row, and the `gaps` (N,) to it.

    The first row of a series is its own previous one, at an infinite gap.
    """

    order: Ints
    previous: Ints
    gaps: Floats

    @classmethod
    def of(cls, rows: GroupedRows) -> "Series":
        assert rows.times is not None and rows.series is not None
        order = np.lexsort((rows.times, rows.series))
        follows = np.flatnonzero(np.diff(rows.series[order]) == 0)
        previous = np.arange(len(order))
        previous[order[follows + 1]] = order[follows]
        gaps = rows.times - rows.times[previous]
        return cls(order, previous, np.where(gaps > 0, gaps, np.inf))

    @cached_property
    def distinct_gaps(self) -> tuple[Floats, Ints]:
        return np.unique(self.gaps, return_inverse=True)

    def correlations(self, rho: float) -> Floats:
        """Each row's c (N,) with its previous one."""
        gaps, back = self.distinct_gaps
        if rho < 0 and (gaps != np.floor(gaps)).any():
            raise MolarError("rho is negative, so times must be whole units apart. Round them.")
        return (rho**gaps)[back]

    def whiten(self, values: Floats, rho: float) -> Floats:
        """(e - c e_previous) / sqrt(1 - c²), which makes `values` (..., N) independent."""
        correlations = self.correlations(rho)
        whitened = values.take(self.previous, axis=-1) * -correlations
        whitened += values
        return whitened / np.sqrt(1 - correlations**2)

    def operator(self, rho: float) -> sparse.csr_matrix:
        """`whiten` as a matrix (N, N)."""
        correlations = self.correlations(rho)
        each = np.arange(len(correlations))
        lag = sparse.csr_matrix((correlations, (each, self.previous)), (len(each),) * 2)
        return (sparse.diags((1 - correlations**2) ** -0.5) @ (sparse.eye(len(each)) - lag)).tocsr()

    def color(self, values: Floats, rho: float) -> Floats:
        """Undo `whiten`."""
        lower = self.operator(rho)[self.order][:, self.order]
        colored = sparse_linalg.spsolve_triangular(
            lower, values.reshape(-1, len(self.order)).T[self.order]
        )
        return np.asarray(colored[np.argsort(self.order)].T.reshape(values.shape))

    def log_dets(self, rho: float) -> Floats:
        """Each row's part (N,) of the log determinant of the correlation matrix."""
        return np.log1p(-(self.correlations(rho) ** 2))


@dataclass(frozen=True)
class WhitenedSource(MemorySource):
    """Rows of a linear model made independent, with the totals of the rows as they were."""

    sums: Totals

    @classmethod
    def of(
        cls, source: MemorySource, series: Series, rho: float, totals: Totals
    ) -> "WhitenedSource":
        rows = source.rows
        assert totals.constants is not None
        weights = np.ones(len(rows.endog)) if rows.weights is None else rows.weights
        table = rows.table * np.sqrt(weights)
        if rows.offset is not None:
            table[-1] -= rows.offset * np.sqrt(weights)
        constants = totals.constants.copy()
        constants[rows.groups] += rows.sum(series.log_dets(rho))
        totals = replace(totals, constants=constants)
        rows = replace(rows, table=series.whiten(table, rho), weights=None, offset=None)
        return cls(rows, source.n_groups, source.family, totals, allows_short=source.allows_short)

    def totals(self) -> Totals:
        return self.sums


@dataclass(frozen=True)
class Rho:
    """The `estimate`; and Fisher's `z`, with its `error`, of the correlation at a typical `gap`."""

    estimate: float
    z: float
    error: float
    gap: float
    may_be_negative: bool


def rho_at(z: float, gap: float) -> float:
    correlation = np.tanh(z)
    return float(np.sign(correlation) * np.abs(correlation) ** (1 / gap))
