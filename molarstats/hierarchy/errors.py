"""Errors of the shared vector, and of each group's coefficients, in the normal model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from molarstats.arrays import TINY, Floats
from molarstats.hierarchy.marginal import Marginal
from molarstats.hierarchy.optimizer import expected_curvature
from molarstats.hierarchy.structures import Structure
from molarstats.linalg import stacks

# With more, tests are too cautious where slopes are common, and too bold where they barely vary.
_MODEL_WEIGHT = 0.25
_REACH = 3.0  # errors within which a variance may be zero
_SPREADS = (np.arange(8) + 0.5) / 8  # standard deviations, over the largest
_FLAT_TERMS, _MOST_ROUNDS = 2.0, 10  # the weight of the flat prior, and steps in learning the rest


@dataclass(frozen=True)
class Scatter:
    """The groups' contributions to a least-squares estimate, which show its true error.

    Attributes
    ----------
    columns : (M, rows, r)
        Whitened, in directions in which the model gives the estimate unit covariance.
    residual : (M, rows, 1)
    """

    columns: Floats
    residual: Floats

    @classmethod
    def of(cls, at: Marginal) -> "Scatter":
        """From a likelihood whose table has kept all of every group's equations."""
        residual = stacks.times(at.whitened, at.to_residuals[:, :1])
        return cls(stacks.times(at.whitened, at.to_directions), residual)

    @cached_property
    def scores(self) -> Floats:
        """Each group's pull (M, r) on the estimate."""
        return stacks.cross(self.columns, self.residual)[:, :, 0]

    @cached_property
    def leverage(self) -> Floats:
        """Each group's share (M, r, r) of the information."""
        return stacks.cross(self.columns, self.columns)

    @cached_property
    def _restoring(self) -> Floats:
        """The symmetric map (r, r) that makes `covariance` unbiased where the model holds."""
        absorbed, vectors = np.linalg.eigh(stacks.gram(self.leverage))
        return (vectors / np.sqrt(1 - (1 - _MODEL_WEIGHT) * absorbed.clip(0, 1))) @ vectors.T

    def covariance(self, modelled: Floats | None = None) -> Floats:
        """The sandwich over groups (r, r), completed by the model.

        The fit absorbs part of every group's pull. The `modelled` covariance stands in for that
        part with a small weight, which is all the weight for a term that one group determines.
        """
        absorbed = self.leverage
        if modelled is not None:
            absorbed = stacks.times(absorbed, np.linalg.cholesky(modelled))
        total = self.scores.T @ self.scores + _MODEL_WEIGHT * stacks.gram(absorbed.swapaxes(1, 2))
        return self._restoring @ total @ self._restoring

    def df(self, contrasts: Floats, model_df: float) -> Floats:
        """Bell and McCaffrey's degrees of freedom (k,) for `contrasts` (k, r)."""
        units = self._restoring @ contrasts.T / np.sqrt((contrasts**2).sum(axis=1)).clip(TINY)
        moved = stacks.times(self.leverage, units)
        shares = np.einsum("gik,ik->gk", moved, units)
        absorbed = np.einsum("gik,gik->gk", moved, moved)
        each = np.ascontiguousarray(moved.transpose(2, 1, 0))
        each = each if each.shape[1] < each.shape[2] else each.swapaxes(1, 2)
        overlaps = ((each @ each.swapaxes(1, 2)) ** 2).sum(axis=(1, 2))
        spread = (shares * (shares - 2 * absorbed)).sum(axis=0) + overlaps
        of_model = _MODEL_WEIGHT * absorbed.sum(axis=0) / np.sqrt(model_df)
        return 1 / np.maximum((np.sqrt(spread.clip(0)) + of_model) ** 2, 1e-12)


def satterthwaite(at: Marginal, structure: Structure, contrasts: Floats) -> Floats:
    """Degrees of freedom (k,) of the model's variances of `contrasts` (k, r), as in lmerTest."""
    units = contrasts.T / np.sqrt((contrasts**2).sum(axis=1)).clip(TINY)
    inverse_df = np.full(len(contrasts), at.objective.estimates_scale / at.df)
    varies = np.diag(at.covariance) > 0
    if varies.any():
        pulls = stacks.times(at.overlap.swapaxes(1, 2), units).transpose(2, 0, 1)
        slopes = np.array([structure.sums(pull.T @ pull) for pull in pulls])
        if at.objective.estimates_scale:
            slopes -= structure.sums(at.information.sum(axis=0)) / at.df
        # A variance that is estimated as zero is held there.
        used = structure.sums(np.outer(varies, varies)) > 0
        slopes, curvature = slopes[:, used], expected_curvature(at, structure)[np.ix_(used, used)]
        sizes = np.sqrt(np.diag(curvature))
        solved = np.linalg.solve(curvature / np.outer(sizes, sizes), (slopes / sizes).T)
        inverse_df = inverse_df + np.einsum("kn,nk->k", slopes / sizes, solved)
    return 1 / np.clip(inverse_df, 1e-12, 1.0)


def doubt(information: Floats) -> Floats:
    """What not knowing each term's variance adds to a cell's (M, q) (Kackar and Harville 1984).

    `information` (M, q) is on a move of each cell's prior mean.
    """
    return 4 * information / np.maximum((information**2).sum(axis=0), TINY)


def doubt_of_slopes(scores: Floats, information: Floats, variances: Floats) -> Floats:
    """As `doubt`, for `variances` (q,) that may be near zero, where that expansion fails.

    There, a cell's squared error is averaged over the standard deviations within reach. Their
    prior is learned from all terms, and starts flat, so a few terms cannot rule any out.
    """
    error = np.sqrt(2 / np.maximum((information**2).sum(axis=0), TINY))
    added, near = doubt(information), (variances < _REACH * error) & information.any(axis=0)
    if not near.any():
        return added
    scores, information = scores[:, near].T, information[:, near].T
    change = np.outer(_SPREADS**2, 3 * _REACH * error[near]) - variances[near]
    inflation = np.maximum(1 + change[:, :, None] * information, 1e-6)
    posterior = change[:, :, None] / inflation
    deviance = (np.log(inflation) - scores**2 * posterior).sum(axis=2)
    weights = likelihood = special.softmax(-deviance / 2, axis=0)
    flat = (_FLAT_TERMS + (~near).sum()) / len(_SPREADS)
    for _ in range(min(len(scores) - 1, _MOST_ROUNDS)):
        weights = likelihood * (weights.sum(axis=1, keepdims=True) - weights + flat)
        weights /= weights.sum(axis=0)
    gains = np.einsum("jk,jkg->gk", weights, posterior + (posterior * scores) ** 2)
    added[:, near] = gains.clip(0) * (information.T > 0)
    return added
