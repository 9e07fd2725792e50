"""Integrate the level by adaptive quadrature (Liu and Pierce 1994), where groups have few rows.

Each group's likelihood is replaced by the quadratic that gives its marginal likelihood the right
value, gradient and curvature in the shared vector. The gradient in the level's variance follows
from those, so where the engine then stays, the true marginal likelihood is at its maximum.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from molarstats.arrays import Floats
from molarstats.groupfit.fits import Quadratic, Relinearize
from molarstats.hierarchy import posterior
from molarstats.hierarchy.model import Fit
from molarstats.linalg.roots import apply, row_squares
from molarstats.linalg.solve import RANK_TOLERANCE

NODES, _WEIGHTS = special.roots_hermitenorm(11)


def matched(relinearize: Relinearize, params: Floats, fit: Fit) -> Quadratic:
    """The quadratic at `params` (M, d), with nodes placed by the posterior of this `fit`."""
    groups = fit.groups
    level = groups.fits.intercept
    basis = groups.coordinates.basis
    dispersion = groups.noise.dispersion
    variance = fit.at.covariance[0, 0]
    mode = fit.deviations[:, level]
    width = np.abs(posterior.posterior_root(fit.at)[:, level]).sum(axis=1)
    logs, scores, information = [], [], []
    for node, weight in zip(NODES, _WEIGHTS, strict=True):
        point = params + np.outer(node * width, basis[:, level])
        at = relinearize(point)
        columns = at.root @ basis
        residual = at.target - apply(at.root, point)
        deviance = at.deviance(point) / dispersion + (mode + node * width) ** 2 / variance
        logs.append(np.log(weight) + np.nan_to_num(node**2 - deviance, nan=-np.inf) / 2)
        scores.append(np.einsum("gij,gi->gj", columns, residual) / dispersion[:, None])
        information.append(columns.swapaxes(1, 2) @ columns / dispersion[:, None, None])
    shares = special.softmax(logs, axis=0)
    score = np.einsum("kg,kgi->gi", shares, scores)
    # Louis (1982): the marginal information is the expected one, less the score's variance.
    curvature = np.einsum("kg,kgij->gij", shares, information)
    curvature -= np.einsum("kg,kgi,kgj->gij", shares, scores - score, scores - score)

    # Undo the integration over the level, by Sherman and Morrison's formula.
    along = curvature[:, level]
    left = np.maximum(1 - variance * along[:, level], RANK_TOLERANCE)  # posterior over prior
    curvature = curvature + variance * along[:, :, None] * (along / left[:, None])[:, None]
    own = score + along * (variance * score[:, level] / left)[:, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(curvature))
    sizes = np.sqrt(np.where(values > 10 * RANK_TOLERANCE * values[:, -1:], values, 0.0))
    residual = np.einsum("gij,gi->gj", vectors, own) / np.where(sizes > 0, sizes, np.inf)

    marginal = special.logsumexp(logs, axis=0) + np.log(width / np.sqrt(2 * np.pi * variance))
    floor = np.log(left) - 2 * marginal - row_squares(residual)
    floor += variance * left * own[:, level] ** 2
    deviation = np.sqrt(dispersion)[:, None]
    root = (deviation * sizes)[:, :, None] * vectors.swapaxes(1, 2) @ groups.coordinates.inverse
    target = residual * deviation + apply(root, params - np.outer(mode, basis[:, level]))
    return replace(groups.quadratic, root=root, target=target, floor=floor * dispersion, tilt=None)
