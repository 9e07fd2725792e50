"""Satterthwaite's degrees of freedom for the model's own covariance, as in lmerTest."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from molarstats.arrays import TINY, Floats, Ints
from molarstats.hierarchy.curvature import jacobian, root_and_moves
from molarstats.hierarchy.optimizer import Profiled
from molarstats.linalg.roots import row_squares


class Fitted(Profiled, Protocol):
    """`inverse` (r, r) is a root of the shared vector's covariance, relative to the `scale`."""

    @property
    def inverse(self) -> Floats: ...
    @property
    def scale(self) -> float: ...
    def moved(self, covariance: Floats) -> Self: ...


@dataclass(frozen=True)
class Satterthwaite:
    """For a variance v: df = 2 v² / var(v), by the delta method (Kuznetsova and others 2017).

    Attributes
    ----------
    root : (d, r)
        Of the model's covariance of the shared vector.
    slopes : (n, r, r)
        Its relative change with each of n uncorrelated variance parameters of variance 2.
    scale_df : float
        Those of the scale, whose error is independent of theirs.
    """

    root: Floats
    slopes: Floats
    scale_df: float

    @classmethod
    def of(
        cls, at: Fitted, information: Floats, blocks: Ints, root: Floats, scale_df: float
    ) -> "Satterthwaite":
        """By the observed Hessian. `information` and `blocks` are as in `root_and_moves`."""
        factor, moves = root_and_moves(at.covariance, information, blocks)
        rank = len(at.inverse)
        relative = np.linalg.inv(at.inverse)

        def gradient_and_covariance(change: Floats) -> Floats:
            moved = factor + np.tensordot(change, moves, 1)
            there = at.moved(moved @ moved.T)
            gradient = 2 * np.einsum("ij,kij->k", there.gradient @ moved, moves)
            shared = relative @ there.inverse
            return np.append(gradient, shared @ shared.T * (there.scale / at.scale))

        hessian, slopes = np.split(jacobian(gradient_and_covariance, len(moves)), [len(moves)], 1)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        kept = values > 1e-4 * values.max(initial=0.0) / max(len(values), 1) ** 2
        slopes = (vectors[:, kept] / np.sqrt(values[kept])).T @ slopes
        return cls(root, slopes.reshape(len(slopes), rank, rank), scale_df)

    def df(self, contrasts: Floats) -> Floats:
        units = contrasts @ self.root
        units /= np.sqrt(row_squares(units)).clip(TINY)[:, None]
        changes = np.einsum("nkj,kj->kn", units @ self.slopes, units)
        return 1 / np.clip(row_squares(changes) + 1 / self.scale_df, 1e-12, 1.0)
