"""The deviance's observed Hessian, by differences of its gradient in a root of the covariance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from molarstats.arrays import TINY, Floats, Ints
from molarstats.hierarchy.structures import is_positive
from molarstats.linalg.roots import square_root

_STEP = 1e-4  # of finite differences, in standard errors
MOST_PARAMETERS = 60  # of a GLM's Hessian; each costs two passes over the rows

Gradients = Callable[[Floats, Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class RootParameters:
    """Sigma = L L', for L = `root` (q, q) + sum_k t_k `moves`[k]. A unit of t is about an error."""

    root: Floats
    moves: Floats

    @classmethod
    def of(cls, covariance: Floats, information: Floats, blocks: Ints) -> "RootParameters":
        """Terms in different `blocks` (q,) stay uncorrelated, and a singular block keeps its rank.

        That is so with lme4's Cholesky parameters too. `information` (q, q) is all groups' total.
        """
        root = np.zeros(covariance.shape)
        moves = []
        for block in np.unique(blocks[blocks >= 0]):
            terms = np.flatnonzero(blocks == block)
            sizes = 1 / np.sqrt(np.diag(information)[terms].clip(TINY))
            scaled = covariance[np.ix_(terms, terms)] / np.outer(sizes, sizes)
            values, vectors = np.linalg.eigh(scaled)
            axes = np.zeros((len(root), len(terms)))
            axes[terms] = sizes[:, None] * vectors
            for j in np.flatnonzero(values > 10 * _STEP):
                root[:, terms[j]] = axes[:, j] * np.sqrt(values[j])
                column = np.arange(len(root)) == terms[j]
                moves += [np.outer(axis, column) for axis in axes.T[: j + 1]]
        return cls(root, np.reshape(moves, (len(moves), *root.shape)))

    def differences(self, at: Gradients, rank: int = 0, first: int = 0) -> Floats:
        """Forward differences, with a row for each of `rank` further parameters and then each t_k.

        `at` takes a change in the further ones and Sigma. It gives any vector, and the deviance's
        gradient G in Sigma. The columns are the vector's, then those of half the gradient in t,
        which is tr(G L moves[k]'). The `first` rows are left out.
        """

        def values(change: Floats) -> Floats:
            root = self.root + np.tensordot(change[rank:], self.moves, 1)
            vector, gradient = at(change[:rank], root @ root.T)
            return np.append(vector, np.einsum("ij,kij->k", gradient @ root, self.moves))

        axes = np.eye(rank + len(self.moves))
        base = values(np.zeros(len(axes)))
        steps = [(values(_STEP * axis) - base) / _STEP for axis in axes[first:]]
        return np.reshape(steps, (len(steps), len(base)))

    def shared_root(
        self,
        gradients: Gradients,
        rank: int,
        first: int = 0,
    ) -> Floats | None:
        """A root (rank, rank) of the shared vector's block of the inverse of half the Hessian.

        `gradients` is as in `differences`, and its vector is half the gradient in the shared one.
        The Hessian's leading (`first`, `first`) block is known to be the identity. Gives None if
        there are too many parameters, or the Hessian is not positive.
        """
        hessian = np.eye(rank + len(self.moves))
        if len(hessian) - first > MOST_PARAMETERS:
            return None
        hessian[first:] = self.differences(gradients, rank, first)
        hessian[:first, first:] = hessian[first:, :first].T
        hessian = (hessian + hessian.T) / 2
        if not np.isfinite(hessian).all():
            return None
        # Along a separated term the likelihood is flat, and the expected curvature stands in.
        values, vectors = np.linalg.eigh(hessian[:rank, :rank])
        flat = vectors[:, np.abs(values) < 0.1]
        hessian[:rank, :rank] += flat @ flat.T
        if not is_positive(hessian):
            return None
        return square_root(np.linalg.inv(hessian)[:rank, :rank])
