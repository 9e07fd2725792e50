"""One normal belief about all instances together, which carries rewards from each to the rest."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Floats, Ints
from molarstats.bandit.learning.beliefs import NEWCOMER, reserve_slot
from molarstats.linalg.roots import apply, batched_roots, invert_triangular, stacked_root


@dataclass
class Joint:
    """Slot s has the coefficients means[s] + shared[s] @ e + own[s] @ u[s].

    Before any rows are absorbed, e and each u[s] are independent standard normal vectors. Slots
    beyond the instances seen so far hold the belief about a newcomer, as in `Beliefs`.

    Attributes
    ----------
    means, shared, own : (S, d), (S, d, d) and (S, d, d)
    evidence : (d + 1, d + 1)
        The root of the least-squares problem for e.
    """

    means: Floats
    shared: Floats
    own: Floats
    evidence: Floats

    @classmethod
    def from_covariances(
        cls, means: Floats, loading: Floats, shared: Floats, own: Floats
    ) -> "Joint":
        """Slot s has the error loading[s] @ (one of covariance `shared`) + (one of own[s])."""
        return cls(means, loading @ _root(shared), _root(own), _no_evidence(len(shared)))

    def absorb(self, slots: Ints, roots: Floats) -> None:
        """Condition on rows of unit noise, as roots (n, d + 1, d + 1) with the response last.

        For an instance's rows [X, y], with Z = X own and r = y - X (means + shared e), u has the
        posterior mean (Z'Z + I)^-1 Z'r and the covariance (Z'Z + I)^-1: a ridge regression, linear
        in e. Its residuals, r - Z u and u, are rows of the least-squares problem for e.

        `hierarchy/solve.py` forms Z'Z, in which I is lost to rounding where rewards have next to
        no noise. A newcomer's untried directions would then look known, so this factors [Z; I].
        """
        for name in ("means", "shared", "own"):
            setattr(self, name, reserve_slot(getattr(self, name), int(slots.max())))
        columns = roots[:, :-1, :-1]
        own = self.own[slots]
        residual = roots[:, :-1, -1] - apply(columns, self.means[slots])
        responses = np.concatenate([columns @ self.shared[slots], residual[:, :, None]], axis=2)
        design = columns @ own
        identity = np.broadcast_to(np.eye(own.shape[1]), own.shape)
        inverse = invert_triangular(batched_roots(np.concatenate([design, identity], axis=1)))
        solved = inverse @ ((design @ inverse).swapaxes(1, 2) @ responses)
        moved = own @ solved
        self.means[slots] += moved[:, :, -1]
        self.shared[slots] -= moved[:, :, :-1]
        self.own[slots] = own @ inverse
        residuals = np.concatenate([responses - design @ solved, solved], axis=1)
        self.evidence = stacked_root(np.vstack([self.evidence, *residuals]))

    def propagate(self, kept: float = 1.0) -> None:
        """Pass the evidence on to every slot, and keep the share `kept` of all information.

        With evidence [R, r], e has the posterior mean R^-1 r and the covariance (R'R)^-1. It is
        rewritten as a standard normal vector again.
        """
        self.shared = self.shared @ invert_triangular(self.evidence[None, :-1, :-1])[0]
        self.means = self.means + apply(self.shared, self.evidence[:-1, -1])
        self.evidence = _no_evidence(self.means.shape[1])
        self.shared /= np.sqrt(kept)
        self.own /= np.sqrt(kept)

    def marginals(self, n_slots: int) -> tuple[Floats, Floats]:
        """The means and covariances of `n_slots` slots, after `propagate`."""
        covariances = self.shared @ self.shared.swapaxes(1, 2) + self.own @ self.own.swapaxes(1, 2)
        slots = np.arange(n_slots)
        slots[min(len(self.means), n_slots) - 1 :] = NEWCOMER
        return self.means[slots], covariances[slots]


def _no_evidence(n_features: int) -> Floats:
    return np.eye(n_features + 1)  # the last entry is a residual, which nothing reads


def _root(covariances: Floats) -> Floats:
    """F with F F' equal to each of `covariances` (..., d, d), which may be singular."""
    scale = np.sqrt(np.abs(np.diagonal(covariances, axis1=-2, axis2=-1)))[..., None]
    scale = np.where(scale > 0, scale, 1.0)
    correlations = covariances / scale / scale.swapaxes(-1, -2)
    try:
        return scale * np.linalg.cholesky(correlations)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlations)
        return scale * vectors * np.sqrt(np.abs(values))[..., None, :]
