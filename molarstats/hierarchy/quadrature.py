"""Integrate the level by adaptive quadrature, where a group has too few rows for Laplace.

Each group's likelihood is replaced by the quadratic that gives its marginal likelihood the right
value, gradient and curvature in the shared vector. The gradient in the level's variance follows
from those, so where the engine then stays, the true marginal likelihood is at its maximum.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from molarstats.arrays import Floats
from molarstats.groupfit.fits import Quadratic, Relinearize
from molarstats.hierarchy import posterior
from molarstats.hierarchy.laplace import blur, laplace, observed_root
from molarstats.hierarchy.model import Effort, Fit
from molarstats.hierarchy.relinearizing import Followed
from molarstats.linalg.roots import apply, row_squares

BLURRED = 0.25  # the `blur` beyond which Laplace's approximation is rough
_NODES, _WEIGHTS = special.roots_hermitenorm(11)
_WIDEST = 10.0  # the levels' standard deviation beyond which they are as good as separated
_LEAST_KEPT = 1e-10  # of a group's largest information; the rest is the rule's own error


@dataclass(frozen=True)
class Integrated:
    """A fit by quadrature, whose coefficients are posterior means.

    The `modes` (M, d) at the same shared vector and variance predict better.
    """

    found: Followed[Fit]
    modes: Floats

    def shared_root(self, relinearize: Relinearize) -> Floats | None:
        """A root (d, r) of the shared vector's covariance, with the level's variance unknown."""

        def approximate(at: Fit) -> Fit:
            return Fit.of(at.groups.at(_matched(at, relinearize)), at.model, Effort(0.0))

        return observed_root(self.found.answer, approximate, knows_shared=True)


def integrate(start: Followed[Fit], relinearize: Relinearize, effort: Effort) -> Integrated | None:
    """Go on from Laplace's fit, if that is rough and only the level varies normally."""
    fit, passes = start.answer, start.passes
    groups, is_level = fit.groups, np.arange(len(fit.model.normal)) == fit.groups.fits.intercept
    stays_in_range = groups.quadratic.tilt is not None or groups.fits.are_proportions
    is_plain = stays_in_range and groups.shape is None
    if not (is_plain and (fit.model.normal == is_level).all() and blur(fit) > BLURRED):
        return None
    for _ in range(effort.maxiter):
        last, quadratic = fit, _matched(fit, relinearize)
        fit = Fit.of(groups.at(quadratic), fit.model, effort, fit.covariance)
        passes += len(_NODES)
        if not 0 < fit.at.covariance[0, 0] < _WIDEST**2:
            return None
        moves = row_squares(apply(quadratic.root, fit.params - last.params))
        if np.sum(moves / groups.noise.dispersion) < 10 * effort.tolerance:
            break
    else:
        return None  # the rule has too few nodes for so wide a spread
    modes = laplace(Followed(fit.held(), start.point), relinearize, effort, is_tilted=False)
    found = Followed(fit, start.point, quadratic, modes.converged, passes + modes.passes)
    return Integrated(found, modes.answer.params)


def _matched(fit: Fit, relinearize: Relinearize) -> Quadratic:
    groups, level = fit.groups, fit.groups.fits.intercept
    basis, dispersion, variance = (
        groups.coordinates.basis,
        groups.noise.dispersion,
        fit.at.covariance[0, 0],
    )
    mode, width = fit.deviations[:, level], np.abs(posterior.normal_spread(fit.at)[:, level, 0])
    logs, scores, information = [], [], []
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        params = fit.params + np.outer(node * width, basis[:, level])
        at = relinearize(params)
        columns, residual = at.root @ basis, at.target - apply(at.root, params)
        deviance = (at.floor + row_squares(residual)) / dispersion + (
            mode + node * width
        ) ** 2 / variance
        logs.append(np.log(weight) + np.nan_to_num(node**2 - deviance, nan=-np.inf) / 2)
        scores.append(np.einsum("gij,gi->gj", columns, residual) / dispersion[:, None])
        information.append(columns.swapaxes(1, 2) @ columns / dispersion[:, None, None])
    shares = special.softmax(logs, axis=0)
    score = np.einsum("kg,kgi->gi", shares, scores)
    # Louis (1982): the marginal information is the expected one, less the score's variance.
    curvature = np.einsum("kg,kgij->gij", shares, information)
    curvature -= np.einsum("kg,kgi,kgj->gij", shares, scores - score, scores - score)

    along = curvature[:, level]
    left = np.maximum(1 - variance * along[:, level], _LEAST_KEPT)  # posterior over prior variance
    values, vectors = np.linalg.eigh(
        curvature + variance * along[:, :, None] * (along / left[:, None])[:, None]
    )
    sizes = np.sqrt(np.where(values > _LEAST_KEPT * values[:, -1:], values, 0.0))
    root = sizes[:, :, None] * vectors.swapaxes(1, 2)
    own = score + along * (variance * score[:, level] / left)[:, None]
    residual = np.einsum("gij,gi->gj", vectors, own) / np.where(sizes > 0, sizes, np.inf)

    marginal = -2 * (
        special.logsumexp(logs, axis=0) + np.log(width / np.sqrt(2 * np.pi * variance))
    )
    floor = marginal + np.log(left) - row_squares(residual) + variance * left * own[:, level] ** 2
    deviation = np.sqrt(dispersion)[:, None]
    root = root @ groups.coordinates.inverse * deviation[:, :, None]
    target = residual * deviation + apply(root, fit.params - np.outer(mode, basis[:, level]))
    return replace(groups.quadratic, root=root, target=target, floor=floor * dispersion, tilt=None)
