"""The one solve of a group's equations, y = Z u + unit noise, given the covariance S of u.

Everything follows from dividing by a Cholesky factor of V = I + Z S Z'.
"""

import numpy as np

from molarstats.arrays import Floats
from molarstats.linalg import stacks


def whiten(
    table: Floats, effects: Floats, root: Floats, cells: Floats | None = None
) -> tuple[Floats, float]:
    """Divide each group's `table` (M, n, k) by a root of V; also sum log det V.

    Z is `effects` (M, n, q). S is `root` root', plus the group's own variances `cells` (M, q).
    """
    scaled = stacks.times(effects, root[:, root.any(axis=0)])
    if cells is not None:
        scaled = stacks.joined(scaled, effects * np.sqrt(cells)[:, None])
    return stacks.whiten(scaled, table)


def gain(effects: Floats, root: Floats, cells: Floats | None = None) -> Floats:
    """S Z' V^-1 (M, q, n), which takes a group's residual to the posterior mean of u."""
    if cells is not None:
        inverse = whiten(stacks.identities(*effects.shape[:2]), effects, root, cells)[0]
        whitened = stacks.product(inverse, effects)
        return stacks.cross(
            stacks.times(whitened, root @ root.T) + whitened * cells[:, None], inverse
        )
    # As L (I + L'Z'Z L)^-1 L'Z', this stays accurate where S is far larger than the noise.
    scaled = stacks.times(effects, root)
    inverse = _inverse_root(scaled)
    solved = stacks.product(stacks.product(scaled, inverse.swapaxes(1, 2)), inverse)
    return stacks.times(solved, root.T).swapaxes(1, 2)


def posterior_root(effects: Floats, root: Floats) -> Floats:
    """Roots (M, q, r) of the posterior covariance L (I + L'Z'Z L)^-1 L', for L = `root` (q, r)."""
    return stacks.times(_inverse_root(stacks.times(effects, root)), root.T).swapaxes(1, 2)


def _inverse_root(scaled: Floats) -> Floats:
    """W (M, r, r) with W'W the inverse of I + scaled' scaled."""
    transposed = stacks.joined(scaled.swapaxes(1, 2))
    return stacks.whiten(transposed, stacks.identities(*transposed.shape[:2]))[0]
