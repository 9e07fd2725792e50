"""The normal part of the deviations, along which a group's terms move together.

It has two directions: the group's level, and a stretch of all its slopes at once, as when every
predictor matters more in one country than in another. The two may be correlated.
"""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Floats
from molarstats.fusion.adaptive.propagation import Posterior

# A correlation estimated from few groups is mostly noise, so it counts against this many more.
_UNCORRELATED_GROUPS = 5.0


@dataclass(frozen=True)
class Correlated:
    """Unit `directions` (d, q), and the `covariance` (q, q) of groups' moves along them."""

    directions: Floats
    covariance: Floats

    @classmethod
    def start(cls, shared: Floats, level: int | None, level_variance: float) -> "Correlated":
        """Begin with levels as varied as they look, and no stretch."""
        directions, variances = [], []
        is_slope = np.arange(len(shared)) != level
        if level is not None:
            directions, variances = [1.0 - is_slope], [level_variance]
        if (shared * is_slope).any():
            directions.append(shared * is_slope / np.linalg.norm(shared * is_slope))
            variances.append(0.0)
        return cls(np.reshape(directions, (len(variances), len(shared))).T, np.diag(variances))

    @property
    def root(self) -> Floats:
        """A root (d, q) of the covariance that this part adds to the deviations."""
        values, vectors = np.linalg.eigh(self.covariance)
        return self.directions @ (vectors * np.sqrt(np.maximum(values, 0.0)))

    def improved(self, posterior: Posterior) -> "Correlated":
        """Take a damped scoring step on the restricted likelihood."""
        size = len(self.covariance)
        if not size:
            return self
        information = posterior.information_along(self.directions)
        total = np.sum((posterior.whitened @ self.directions) ** 2, axis=(0, 1))
        known = np.diagonal(information.sum(axis=0))
        scale = np.where(known > 1e-9 * total, 1 / np.sqrt(np.maximum(known, 1e-300)), 0.0)
        scale = np.outer(scale, scale)
        scores = posterior.score @ self.directions
        gradient = (scores.T @ scores - information.sum(axis=0)) * scale
        curvature = np.einsum("gik,gjl->ijkl", *[information * scale] * 2).reshape(size**2, -1)
        # A normal prior around zero on the covariance of the two directions.
        ridge = (1 - np.eye(size)).ravel() * np.diag(curvature) * _UNCORRELATED_GROUPS / len(scores)
        current = self.covariance / np.where(scale > 0, scale, np.inf)
        step = np.linalg.lstsq(
            curvature + np.diag(ridge), gradient.ravel() - ridge * current.ravel(), rcond=1e-10
        )[0]
        moved = (current + 0.8 * step.reshape(size, size)) * scale
        variances = np.maximum(np.diag(moved), 0.1 * np.diag(self.covariance))
        most = np.sqrt(np.outer(variances, variances))
        return Correlated(
            self.directions, np.where(np.eye(size), most, np.clip(moved, -most, most))
        )
