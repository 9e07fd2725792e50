"""The negative binomial's alpha, by the marginal likelihood of whatever model a method fits.

The fit and alpha take turns. Given a fit, alpha maximises Laplace's approximation to the likelihood
with the normal part and the free cells integrated out. For the plain mixed model the turns end at
the joint maximum, which glmer.nb finds by refitting in a line search.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from molarstats.arrays import Floats
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.random_effects import deviation_root
from molarstats.groupfit.fits import Quadratic
from molarstats.groupfit.fitting import relinearizer
from molarstats.groupfit.source import RowSource
from molarstats.linalg.roots import add_diagonal, apply, row_squares

START = 0.1
_LARGEST = 1e4
_LEAST_EXCESS = 1e-4  # of a typical row's variance over the Poisson's; alpha stops there
_CLOSE = 1e-3  # in log alpha
_SLIGHT = 1e-4  # in deviance, which leaves alpha within 0.01 standard errors
_MOST_TURNS = 25
_RIDGE = 1e-9  # relative; keeps a free cell that its group cannot estimate out of the determinant


@dataclass(frozen=True)
class Shape:
    """`is_poisson` says that `alpha` is at its lower end."""

    alpha: float
    converged: bool
    is_poisson: bool


def estimate_alpha(
    fit_at: Callable[[float], Estimation], source_at: Callable[[float], RowSource]
) -> Shape:
    """Find the alpha that the fit at that alpha gives back, by the secant rule within a bracket."""
    totals = source_at(START).totals()
    mean = totals.response_sums.sum() / totals.weight_sums.sum()
    bounds = np.log([_LEAST_EXCESS / np.clip(mean, 1.0, 1e5), _LARGEST])
    (low, high), point, last = bounds, np.log(START), None
    for turn in range(1, _MOST_TURNS + 1):
        fit = fit_at(float(np.exp(point)))
        best, gain = _minimum(_objective(fit, source_at, point), point, bounds)
        move = best - point
        low, high = (point, high) if move > 0 else (low, point)
        # A bracket can close on a jump, where a cell becomes free.
        is_settled = abs(move) < _CLOSE or high - low < _CLOSE
        converged = is_settled or (gain < _SLIGHT and best > bounds[0])
        if converged or turn == _MOST_TURNS:
            break
        guess = best
        if last is not None and best > bounds[0] and (move - last[1]) * (point - last[0]) < 0:
            guess = point + move * min((last[0] - point) / (move - last[1]), 5.0)
        inside = (p for p in (guess, best) if low < p < high or p == low == bounds[0])
        last, point = (point, move), next(inside, (low + high) / 2)
    return Shape(float(np.exp(point)), bool(converged), bool(point < bounds[0] + _CLOSE))


def _minimum(
    objective: Callable[[float], float], point: float, bounds: Floats
) -> tuple[float, float]:
    """Where the objective is least, and how far it is there below its value at `point`."""
    found = optimize.minimize_scalar(objective, bounds=bounds, options={"xatol": _CLOSE / 3})
    best = bounds[0] if objective(bounds[0]) <= found.fun + _SLIGHT else found.x
    return float(best), objective(point) - found.fun


def _objective(
    fit: Estimation, source_at: Callable[[float], RowSource], point: float
) -> Callable[[float], float]:
    """Minus twice the log likelihood, by log alpha. Each value costs two passes over the rows."""
    params, free, kept = fit.fusion.params, fit.fusion.deviates, fit.schema.kept

    def at(log_alpha: float, spread: Floats | None = None) -> tuple[Quadratic, RowSource]:
        source = source_at(float(np.exp(log_alpha)))
        source = source if kept.all() else source.take_terms(kept)
        relinearize = relinearizer(source)
        assert relinearize is not None
        return relinearize(params, spread), source

    def score(quadratic: Quadratic) -> Floats:
        residual = quadratic.target - apply(quadratic.root, params)
        return apply(quadratic.root.swapaxes(1, 2), residual)

    # What is integrated out: the normal part, with a unit prior, then the free cells with none.
    normal, first = deviation_root(fit.fits, fit.fusion), at(point)[0]
    sizes = np.sqrt(row_squares(first.root.swapaxes(1, 2))).clip(1e-150)
    cells = (np.eye(len(normal)) * (free / sizes)[:, None])[:, :, free.any(axis=0)]
    moves = np.concatenate([np.broadcast_to(normal, (len(free), *normal.shape)), cells], axis=2)
    prior = np.ones((len(free), moves.shape[2]))
    prior[:, normal.shape[1] :] = np.where(free, _RIDGE, 1.0)[:, free.any(axis=0)]

    def curvature_root(quadratic: Quadratic) -> Floats:
        columns = quadratic.root @ moves
        return np.linalg.cholesky(add_diagonal(columns.swapaxes(1, 2) @ columns, prior))

    def spread_of(root: Floats) -> Floats:
        return np.linalg.solve(root, moves.swapaxes(1, 2)).swapaxes(1, 2)

    tilt = at(point, spread_of(curvature_root(first)))[0].tilt if moves.size else None
    pull = score(first)

    def objective(log_alpha: float) -> float:
        quadratic, source = at(log_alpha)
        constants = source.totals().constants
        assert constants is not None
        total = quadratic.deviance(params).sum() + constants.sum()
        if tilt is not None:
            root = curvature_root(quadratic)
            back = spread_of(root).swapaxes(1, 2)
            step = apply(back, score(quadratic) - pull)  # the modes follow alpha
            total += 2 * np.log(np.diagonal(root, axis1=1, axis2=2)).sum()
            total -= np.vdot(step, step + 2 * apply(back, tilt))
        return float(total)

    return objective
