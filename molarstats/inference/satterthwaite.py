"""Satterthwaite's degrees of freedom for the model's own covariance, as in lmerTest."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import MOST_DF, TINY, Floats, Ints
from molarstats.hierarchy.hessian import RootParameters
from molarstats.hierarchy.joint.marginal import JointMarginal
from molarstats.hierarchy.marginal import Marginal
from molarstats.linalg.roots import row_squares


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
        cls, at: Marginal | JointMarginal, blocks: Ints, root: Floats, scale_df: float
    ) -> "Satterthwaite":
        """By the observed Hessian. `blocks` is as in `RootParameters.of`."""
        rank = len(at.inverse)
        relative = np.linalg.inv(at.inverse)

        def shared_and_gradient(_: Floats, covariance: Floats) -> tuple[Floats, Floats]:
            there = at.moved(covariance)
            shared = relative @ there.inverse
            return shared @ shared.T * (there.scale / at.scale), 2 * there.gradient

        parameters = RootParameters.of(at.covariance, at.information_sums, blocks)
        slopes, hessian = np.hsplit(parameters.differences(shared_and_gradient), [rank**2])
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        kept = values > 1e-4 * values.max(initial=0.0) / max(len(values), 1) ** 2
        slopes = (vectors[:, kept] / np.sqrt(values[kept])).T @ slopes
        return cls(root, slopes.reshape(len(slopes), rank, rank), scale_df)

    def df(self, contrasts: Floats) -> Floats:
        units = contrasts @ self.root
        units /= np.sqrt(row_squares(units)).clip(TINY)[:, None]
        changes = np.einsum("nkj,kj->kn", units @ self.slopes, units)
        return 1 / np.maximum(row_squares(changes) + 1 / self.scale_df, 1 / MOST_DF)
