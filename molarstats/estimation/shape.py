"""The negative binomial's alpha, by the marginal likelihood of whatever model a method fits.

The fit and alpha take turns. Given a fit, alpha maximises Laplace's approximation to the likelihood
with the random effects and the outlying cells integrated out. For the plain mixed model the turns
end at the joint maximum, which glmer.nb finds by refitting in a line search.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from molarstats.arrays import Floats
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.random_effects import deviation_root
from molarstats.groupfit.fits import Quadratic
from molarstats.groupfit.fitting import relinearizer
from molarstats.groupfit.source import RowSource
from molarstats.hierarchy.solve import posterior_root, whiten
from molarstats.linalg.roots import apply, row_squares

START = 0.1
_LARGEST = 1e4
_LEAST_EXCESS = 1e-4  # of a typical row's variance over the Poisson's; alpha stops there
_CLOSE = 1e-3  # in log alpha
_SLIGHT = 1e-4  # in deviance, which leaves alpha within 0.01 standard errors
_STEP = 0.02  # in log alpha, for its curvature
_MOST_TURNS = 25
_RIDGE = 1e-9  # relative; keeps a cell that its group cannot estimate out of the determinant


@dataclass(frozen=True)
class Shape:
    """`is_poisson` says that `alpha` is at its lower end, where its log has no standard error."""

    alpha: float
    converged: bool
    is_poisson: bool
    log_error: float | None = None


def alpha_interval(estimation: Estimation, alpha: float = 0.05) -> tuple[float, float] | None:
    """Wald's 1 - `alpha` limits for the estimated alpha, taken on the log scale as in glmmTMB.

    None if it was given, came out as zero, or was saved without its standard error.
    """
    error, family = estimation.options.log_alpha_error, estimation.schema.family
    if error is None or family is None:
        return None
    factor = np.exp(min(-special.ndtri(alpha / 2) * error, 700.0))
    return float(family.alpha / factor), float(family.alpha * factor)


def estimate_alpha(
    fit_at: Callable[[float], Estimation], source_at: Callable[[float], RowSource]
) -> Shape:
    """Find the alpha that the fit at that alpha gives back, by the secant rule within a bracket."""
    totals = source_at(START).totals()
    mean = totals.response_sums.sum() / totals.weight_sums.sum()
    bounds = np.log([_LEAST_EXCESS / np.clip(mean, 1.0, 1e5), _LARGEST])
    (low, high), point, last = bounds, np.log(START), None
    for turn in range(1, _MOST_TURNS + 1):
        objective = _objective(fit_at, source_at, point)
        best, gain = _minimum(objective, point, bounds)
        move = best - point
        low, high = (point, high) if move > 0 else (low, point)
        # A bracket can close on a jump, where a cell becomes outlying.
        converged = min(abs(move), high - low) < _CLOSE or (gain < _SLIGHT and best > bounds[0])
        if converged or turn == _MOST_TURNS:
            break
        guess = best
        if last is not None and best > bounds[0] and (move - last[1]) * (point - last[0]) < 0:
            guess = point + move * min((last[0] - point) / (move - last[1]), 5.0)
        inside = (p for p in (guess, best) if low < p < high or p == low == bounds[0])
        last, point = (point, move), next(inside, (low + high) / 2)
    if point < bounds[0] + _CLOSE:
        return Shape(float(np.exp(point)), bool(converged), True)
    error = _error(objective, _objective(fit_at, source_at, point + _STEP), point)
    return Shape(float(np.exp(point)), bool(converged), False, error)


def _error(
    here: Callable[[float], float], refitted: Callable[[float], float], point: float
) -> float | None:
    """The standard error of log alpha, from the profile's curvature, which is at most `here`'s.

    The profile has the slope of the objective `here` at `point`, and of `refitted` a step on.
    """
    below, at, above = (here(point + step) for step in (-_STEP, 0.0, _STEP))
    profile = (refitted(point + 2 * _STEP) - refitted(point) - above + below) / 2
    held = above - 2 * at + below
    return float(_STEP * np.sqrt(2 / np.clip(profile, held / 10, held))) if held > 0 else None


def _minimum(
    objective: Callable[[float], float], point: float, bounds: Floats
) -> tuple[float, float]:
    """Where the objective is least, and how far it is there below its value at `point`."""
    found = optimize.minimize_scalar(objective, bounds=bounds, options={"xatol": _CLOSE / 3})
    best = bounds[0] if objective(bounds[0]) <= found.fun + _SLIGHT else found.x
    return float(best), objective(point) - found.fun


def _objective(
    fit_at: Callable[[float], Estimation], source_at: Callable[[float], RowSource], point: float
) -> Callable[[float], float]:
    """Minus twice the log likelihood, by log alpha. Each value costs two passes over the rows."""
    fit = fit_at(float(np.exp(point)))
    params, outlying, kept = fit.fusion.params, fit.fusion.deviates, fit.schema.kept

    def at(log_alpha: float, root: Floats | None = None) -> tuple[Quadratic, RowSource]:
        source = source_at(float(np.exp(log_alpha)))
        source = source if kept.all() else source.take_terms(kept)
        relinearize = relinearizer(source)
        assert relinearize is not None
        return relinearize(params, root), source

    def score(quadratic: Quadratic) -> Floats:
        residual = quadratic.target - apply(quadratic.root, params)
        return apply(quadratic.root.swapaxes(1, 2), residual)

    # What is integrated out: the random effects, and the outlying cells with an all but flat prior.
    random, first = deviation_root(fit.fits, fit.fusion), at(point)[0]
    widths = outlying / np.sqrt(_RIDGE * row_squares(first.root.swapaxes(1, 2))).clip(1e-150)
    cells = (np.eye(len(random)) * widths[:, None])[:, :, outlying.any(axis=0)]
    moves = np.concatenate([np.broadcast_to(random, (len(cells), *random.shape)), cells], axis=2)
    unit = np.eye(moves.shape[2])
    posterior = moves @ posterior_root(first.root @ moves, unit) if moves.size else None
    tilt = at(point, posterior)[0].tilt
    first_score = score(first)

    def objective(log_alpha: float) -> float:
        quadratic, source = at(log_alpha)
        constants = source.totals().constants
        assert constants is not None
        total = quadratic.deviance(params).sum() + constants.sum()
        if tilt is not None:
            effects = quadratic.root @ moves
            back = (moves @ posterior_root(effects, unit)).swapaxes(1, 2)
            step = apply(back, score(quadratic) - first_score)  # the modes follow alpha
            total += whiten(effects, effects, unit)[1]
            total -= np.vdot(step, step + 2 * apply(back, tilt))
        return float(total)

    return objective
