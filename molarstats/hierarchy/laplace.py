"""Laplace's approximation to a GLM's marginal likelihood: its maximum, and its curvature there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from molarstats.arrays import TINY, Floats
from molarstats.groupfit.fits import Quadratic, Relinearize
from molarstats.hierarchy import posterior
from molarstats.hierarchy.dispersions import Dispersions
from molarstats.hierarchy.model import Effort, Fit
from molarstats.hierarchy.relinearizing import Followed, follow
from molarstats.hierarchy.structures import is_positive
from molarstats.linalg.roots import square_root

_STEP = 1e-4  # of the finite differences, in standard errors
_GROWTH = 1.5  # in one pass, of 1 plus the variance of the linear predictor between groups
MOST_TILTED_PASSES = 25
_MOST_PARAMETERS = 60  # each costs two passes over the rows


def laplace(
    start: Followed[Fit],
    relinearize: Relinearize,
    effort: Effort,
    renoise: Callable[[Fit, Quadratic], Dispersions] | None = None,
    is_tilted: bool = True,
) -> Followed[Fit]:
    """Maximise the approximation.

    Each pass takes the deviance's quadratic at the modes, and the gradient there of the log
    determinant. Where nothing moves, both objectives have the same, zero, gradient. Without the
    tilt this is penalised quasi-likelihood. `renoise` may also change the noise on the way.
    """

    def solve(quadratic: Quadratic, last: Fit) -> Fit:
        groups = last.groups.at(quadratic)
        if renoise is not None:
            groups = replace(groups, dispersions=renoise(last, quadratic))
        fit = Fit.of(groups, last.model, effort, last.covariance)
        weight = max(quadratic.scatter[:, 1].sum() / groups.fits.nobs.sum(), TINY)
        before, after = np.trace(last.covariance) / weight, np.trace(fit.covariance) / weight
        if quadratic.tilt is None or after <= _GROWTH * before + _GROWTH - 1:
            return fit
        # The tilt holds near the last covariance. Far from it, it promises a gain without end.
        share = (_GROWTH - 1) * (before + 1) / (after - before)
        nearer = last.covariance + share * (fit.covariance - last.covariance)
        return Fit.of(groups, last.model, replace(effort, maxiter=0), nearer)

    # Many groups that move together move the shared vector by more of its error than of theirs.
    tolerance = effort.tolerance * (1.0 if renoise else min(1.0, 10 / len(start.point)))
    return follow(
        solve,
        lambda params, last: relinearize(params, _spread(last) if is_tilted else None),
        start,
        start.answer.groups.noise.dispersion,
        tolerance,
        effort.maxiter,
        effort.progress,
    )


def settled(
    start: Followed[Fit],
    relinearize: Relinearize,
    effort: Effort,
    renoise: Callable[[Fit, Quadratic], Dispersions] | None = None,
) -> Followed[Fit]:
    """Maximise Laplace's approximation or, if it has no steady maximum, the penalised likelihood.

    The approximation breaks down where groups are all but separated.
    """
    brief = replace(effort, maxiter=min(effort.maxiter, MOST_TILTED_PASSES))
    found = laplace(start, relinearize, brief, renoise)
    if found.converged:
        return found
    return laplace(replace(start, passes=found.passes), relinearize, effort, renoise, False)


def _spread(fit: Fit) -> Floats | None:
    if not fit.at.covariance.any():
        return None
    return fit.groups.coordinates.basis @ posterior.normal_spread(fit.at)


def blur(fit: Fit) -> float:
    """The posterior variance of a row's linear predictor, on average over working weights.

    Where it is small the likelihood is as good as quadratic.
    """
    weights = fit.groups.quadratic.scatter[:, 1] / fit.groups.noise.dispersion
    spent = np.vdot(fit.at.information.sum(axis=0), fit.at.covariance)
    return float(spent / weights.sum()) if weights.any() else 0.0


def observed_root(
    fit: Fit, approximate: Callable[[Fit], Fit], knows_shared: bool = False
) -> Floats | None:
    """A root (d, r) of the shared covariance from the objective's Hessian, as glmer gives it.

    The quadratic's curvature leaves out that the working weights move with every parameter, and
    that the variances are uncertain. `approximate` takes the likelihood anew, at a fit whose
    parameters are held; `knows_shared` says that the curvature in the shared vector is exact.
    None if there are too many parameters, or the Hessian is not positive.
    """
    rank, (root, moves) = len(fit.at.solution), _root_and_moves(fit)
    size, first = rank + len(moves), rank * knows_shared
    if size - first > _MOST_PARAMETERS:
        return None
    block, structure = (
        np.ix_(fit.model.normal, fit.model.normal),
        fit.model.structure(fit.at.reduced),
    )

    def half_gradient(change: Floats) -> Floats:
        moved = root + np.tensordot(change[rank:], moves, 1)
        covariance = np.zeros_like(fit.covariance)
        covariance[block] = moved @ moved.T
        at = approximate(fit.held(fit.at.shared_root @ change[:rank], covariance)).at
        slope = at.gradient + structure.penalty_slope(covariance[block])
        of_shared = -posterior.shared_score(at) @ fit.at.shared_root
        return np.append(of_shared, np.einsum("ij,kij->k", slope @ moved, moves))

    hessian, base = np.eye(size), half_gradient(np.zeros(size))
    for k in range(first, size):
        hessian[k] = (half_gradient(_STEP * np.eye(size)[k]) - base) / _STEP
    hessian[:first, first:] = hessian[first:, :first].T
    hessian = (hessian + hessian.T) / 2
    if not (np.isfinite(hessian).all() and is_positive(hessian)):
        return None
    user = fit.groups.coordinates.basis @ fit.at.shared_root
    return user @ square_root(np.linalg.inv(hessian)[:rank, :rank])


def laplace_root(fit: Fit, relinearize: Relinearize) -> Floats | None:
    """The `observed_root` of Laplace's approximation, where that has a tilt."""

    def approximate(at: Fit) -> Fit:
        for _ in range(2):  # once for the modes, and again for their spread
            at = Fit.of(at.groups.at(relinearize(at.params, _spread(at))), at.model, Effort(0.0))
        return at

    return None if fit.groups.quadratic.tilt is None else observed_root(fit, approximate)


def _root_and_moves(fit: Fit) -> tuple[Floats, Floats]:
    """The covariance's root (q, r), and changes (k, q, r) of about an error that keep its shape."""
    at = fit.at
    sizes = 1 / np.sqrt(np.diag(at.information.sum(axis=0)).clip(TINY))
    if fit.model.pull is None:
        root = square_root(at.covariance)
        return root, np.array([np.diag(row) for row in np.diag(sizes)[np.diag(root) > 0]]).reshape(
            -1, *root.shape
        )
    values, vectors = np.linalg.eigh(at.covariance / np.outer(sizes, sizes))
    axes, kept = sizes[:, None] * vectors[:, ::-1], np.flatnonzero(values[::-1] > 10 * _STEP)
    root = axes[:, kept] * np.sqrt(values[::-1][kept])
    moves = [np.outer(axes[:, i], kept == j) for j in kept for i in range(j, len(sizes))]
    return root, np.array(moves).reshape(-1, *root.shape)
