"""The marginal likelihood of the mixed model, and its derivatives.

With V = I + Z Sigma Z' for each group, and r its residual at the best shared vector, the deviance
is sum(log det V) + sum(r' V^-1 r) / scale + n log(2 pi scale), plus log det(X' V^-1 X) under REML.
Sigma is relative to the scale. A Laplace approximation adds 2 k' V^-1 r for the skew k, which is
how log det V moves with the mode.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from molarstats.arrays import NEGLIGIBLE, ROUNDING, TINY, Floats
from molarstats.hierarchy.equations import Reduced
from molarstats.hierarchy.solve import whiten
from molarstats.linalg import stacks
from molarstats.linalg.roots import add_diagonal, square_root


@dataclass(frozen=True)
class Objective:
    """Whether the shared vector is integrated out, and whether the noise has an unknown scale.

    `penalty` times the variances' sum is added to the deviance: a half-normal prior on each
    standard deviation (Gelman 2006).
    """

    reml: bool = True
    estimates_scale: bool = False
    penalty: float = 0.0


@dataclass(frozen=True)
class Profile:
    """The deviance with the shared vector and the scale at their best.

    Attributes
    ----------
    solution, inverse : (r,) and (r, r)
        The shared vector in the identified directions, and a root of its relative covariance.
    df : float
        The observations that the scale rests on.
    """

    solution: Floats
    inverse: Floats
    scale: float
    df: float
    misfit: float
    deviance: float

    @staticmethod
    def of(
        products: Floats,
        rank: int,
        log_det: float,
        nobs: float,
        objective: Objective,
        n_outlying: int = 0,
    ) -> "Profile":
        """From T' V^-1 T, for T = [X (`rank` columns), residual + skew, any skew]."""
        inverse, log_information = _inverse_root(products[:rank, :rank])
        solution = inverse @ (products[:rank, rank] @ inverse)
        misfit = products[rank, rank] - solution @ products[:rank, rank]
        misfit -= products[rank + 1 :, rank + 1 :].sum()
        nobs -= rank * objective.reml
        df = max(nobs - n_outlying, 1.0)
        scale = max(misfit / df, ROUNDING) if objective.estimates_scale else 1.0
        deviance = log_det + misfit / scale + df * np.log(scale) + nobs * np.log(2 * np.pi)
        deviance += objective.reml * log_information
        return Profile(solution, inverse, scale, df, misfit, float(deviance))


@dataclass(frozen=True)
class Marginal(Profile):
    """The likelihood at one `covariance` (q, q). `whitened` is the table over a root of V."""

    reduced: Reduced
    objective: Objective
    covariance: Floats
    whitened: Floats

    @classmethod
    def at(
        cls, reduced: Reduced, objective: Objective, covariance: Floats, cells: Floats | None = None
    ) -> "Marginal":
        """`cells` (M, q) are further, independent variances of each group's own."""
        rank = reduced.directions.shape[1]
        pattern = reduced.pattern
        effects = reduced.table[:, :, : reduced.n_varying]
        whitened, log_det = whiten(reduced.table, effects, square_root(covariance), cells)
        products = reduced.fixed.T @ stacks.gram(whitened) @ reduced.fixed + reduced.within
        products[rank, rank] += pattern.equations.floor
        log_det += objective.penalty * covariance.trace()
        nobs = pattern.equations.nobs
        profile = Profile.of(products, rank, log_det, nobs, objective, pattern.n_outlying)
        return cls(
            reduced=reduced,
            objective=objective,
            covariance=covariance,
            whitened=whitened,
            **vars(profile),
        )

    def moved(self, covariance: Floats) -> "Marginal":
        return Marginal.at(self.reduced, self.objective, covariance)

    @property
    def step(self) -> Floats:
        """How far (p,) the shared vector is from its start."""
        return self.reduced.directions @ self.solution

    @property
    def shared_root(self) -> Floats:
        """A root (p, r) of the shared vector's covariance, relative to the scale."""
        return self.reduced.directions @ self.inverse

    @property
    def to_directions(self) -> Floats:
        """Takes the table (k, r) to directions in which the shared vector has unit covariance."""
        return self.reduced.fixed[:, : len(self.solution)] @ self.inverse

    @property
    def to_residuals(self) -> Floats:
        """Takes the table (k, targets) to the residual, and to the skew."""
        fixed = self.reduced.fixed
        rank = len(self.solution)
        change = fixed[:, rank:].copy()
        change[:, 0] -= fixed[:, :rank] @ self.solution
        return change

    @cached_property
    def _products(self) -> Floats:
        """Z' V^-1 times the table: (M, q, k)."""
        return stacks.cross(self.whitened[:, :, : self.reduced.n_varying], self.whitened)

    @cached_property
    def scores(self) -> Floats:
        """Z' V^-1 (M, q, targets) times the residual, and then times the skew."""
        return stacks.times(self._products, self.to_residuals)

    @cached_property
    def overlap(self) -> Floats:
        """X' V^-1 Z (M, r, q), in directions in which the shared vector has unit covariance."""
        return stacks.times(self._products, self.to_directions).swapaxes(1, 2)

    @cached_property
    def information(self) -> Floats:
        """Z' V^-1 Z (M, q, q); under REML, less what the shared vector takes of it."""
        information = self._products[:, :, : self.reduced.n_varying]
        if not self.objective.reml:
            return information
        taken = stacks.cross(self.overlap, self.overlap)
        return np.subtract(information, taken, out=taken)

    @cached_property
    def information_sums(self) -> Floats:
        """All groups' total (q, q)."""
        return self.information.sum(axis=0)

    @property
    def own_information(self) -> Floats:
        """The diagonals (M, q) of Z' V^-1 Z."""
        return np.einsum("gii->gi", self._products[:, :, : self.reduced.n_varying])

    @cached_property
    def cell_information(self) -> Floats:
        """The diagonals (M, q) of the restricted `information`; zero where rounding is all."""
        total = self.own_information
        left = total - np.einsum("gij,gij->gj", self.overlap, self.overlap)
        return np.where(left > NEGLIGIBLE * total, left, 0.0)

    @cached_property
    def gradient(self) -> Floats:
        """Of the deviance in the covariance (q, q): sum Z'PZ - s s' / scale, for scores s."""
        scores = self.scores
        gradient = self.information_sums - scores[:, :, 0].T @ scores[:, :, 0] / self.scale
        if scores.shape[2] > 1:
            gradient += scores[:, :, 1].T @ scores[:, :, 1]
        return add_diagonal(gradient, self.objective.penalty)


def _inverse_root(information: Floats) -> tuple[Floats, float]:
    """A root of the inverse, and the log determinant."""
    sizes = np.sqrt(np.maximum(np.diag(information), TINY))
    scaled = information / np.outer(sizes, sizes)
    try:
        lower = np.linalg.cholesky(scaled)
        inverse, pivots = np.linalg.inv(lower.T), np.diag(lower) ** 2
    except np.linalg.LinAlgError:
        pivots, vectors = np.linalg.eigh(scaled)
        pivots = np.maximum(pivots, ROUNDING * pivots[-1])
        inverse = vectors / np.sqrt(pivots)
    return inverse / sizes[:, None], float(np.log(pivots * sizes**2).sum())
