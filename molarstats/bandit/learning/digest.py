"""Old binary and count rewards in constant memory: their deviance, expanded to second order."""

from dataclasses import dataclass, replace

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.response import Family
from molarstats.design.rows import GroupedRows
from molarstats.errors import MolarError
from molarstats.groupfit.robust import ScoreMoments
from molarstats.groupfit.source import Linearization, MemorySource, Request, Totals
from molarstats.linalg.roots import apply, householder, row_squares


@dataclass
class Digest:
    """A deviance of excess + |roots @ (b, -1)|^2, for each of M instances and V vectors.

    Attributes
    ----------
    roots : (M, V, d + 1, d + 1)
        Of the weighted contexts and working response.
    excess : (M, V)
        The deviance less Pearson's statistic, where the rows were expanded.
    scatter : (M, V, 2)
        As in `Linearization`.
    """

    roots: Floats
    excess: Floats
    scatter: Floats

    @classmethod
    def empty(cls, n_instances: int, n_vectors: int, width: int) -> "Digest":
        units = n_instances, n_vectors
        return cls(np.zeros((*units, width, width)), np.zeros(units), np.zeros((*units, 2)))

    def add(self, rows: GroupedRows, params: Floats, family: Family) -> None:
        """Take in `rows`, whose groups are units, expanded at `params` (M, V, d)."""
        at = np.divmod(rows.groups, self.excess.shape[1])
        new = expanded(rows, params[at], family)
        self.roots[at] = householder(np.concatenate([self.roots[at], new.roots], axis=1))
        self.excess[at] += new.excess
        self.scatter[at] += new.scatter

    def fade(self, kept: float) -> None:
        self.roots *= np.sqrt(kept)
        self.excess *= kept
        self.scatter *= kept

    def take(self, instances: Ints, vector: int) -> "Digest":
        """One vector's part, with a single axis of groups in front."""
        return Digest(*(array[instances, vector] for array in vars(self).values()))


def expanded(rows: GroupedRows, params: Floats, family: Family) -> Digest:
    """Expand the deviance of each of the G groups of `rows` at its `params` (G, d)."""
    source = MemorySource(replace(rows, groups=np.arange(len(params))), len(params), family)
    at = source.linearize(Request(params))
    roots = at.augmented
    excess = np.nan_to_num(at.deviance - row_squares(roots[:, :, -1]))
    roots[:, :, -1] += apply(roots[:, :, :-1], params)
    return Digest(roots, excess, at.scatter)


@dataclass(frozen=True)
class DigestSource:
    """A `RowSource` of the `recent` rows, if there are any, and a digest of the older ones."""

    recent: MemorySource | None
    digest: Digest
    sums: Totals
    family: Family | None

    def totals(self) -> Totals:
        return self.sums

    def linearize(self, request: Request) -> Linearization:
        digest = self.digest
        active = np.ones(len(digest.roots)) if request.active is None else 1.0 * request.active
        roots = digest.roots * active[:, None, None]
        if request.params is None:  # the responses then stand in for the fit
            deviance = roots[:, -1, -1] ** 2
        else:
            roots[:, :, -1] -= apply(roots[:, :, :-1], request.params)
            deviance = row_squares(roots[:, :, -1])
        deviance, scatter = deviance + digest.excess * active, digest.scatter * active[:, None]
        if self.recent is None:
            saturated = np.zeros(len(roots), dtype=np.int64)
            return Linearization(householder(roots), deviance, saturated, scatter)
        new = self.recent.linearize(request)
        return Linearization(
            householder(np.concatenate([roots, new.augmented], axis=1)),
            deviance + new.deviance,
            new.saturated,
            scatter + new.scatter,
        )

    def score_moments(
        self, params: Floats, inverse: Floats, dispersion: Floats, cov_type: str
    ) -> ScoreMoments:
        raise MolarError(f"cov_type={cov_type!r} needs the rows. Use cov_type='nonrobust'.")

    def take_terms(self, keep: Bools) -> "DigestSource":
        assert self.sums.column_sums is not None
        roots = householder(self.digest.roots[:, :, np.append(keep, True)])
        return DigestSource(
            self.recent and self.recent.take_terms(keep),
            replace(self.digest, roots=roots),
            replace(self.sums, column_sums=self.sums.column_sums[keep]),
            self.family,
        )
