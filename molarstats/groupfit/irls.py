"""Fisher scoring for all groups at once, with step halving and detection of separation."""

from dataclasses import dataclass, replace

import numpy as np

from molarstats.arrays import TINY, Bools, Floats
from molarstats.groupfit import families
from molarstats.groupfit.source import Request, Scorable, Totals
from molarstats.linalg.roots import apply, row_squares
from molarstats.linalg.solve import solve_roots
from molarstats.progress import track

# All three are in units of a typical row's deviance.
_SEPARATED_DECREMENT = 1e-11
_SATURATED_ROW = 1e-8
_STALLED_DECREMENT = 1e-9
_PLAIN_STEPS = 10


@dataclass(frozen=True)
class Scored:
    """Roots (M, k + 1, d + 1) of each group's working problem at its last `params` (M, d)."""

    augmented: Floats
    params: Floats
    deviance: Floats
    converged: Bools
    separated: Bools
    unit: float


def starting_request(source: Scorable, totals: Totals) -> Request:
    """Start near each group's mean, moved toward the overall one to keep it off any boundary."""
    sums = totals.response_sums * totals.nobs / np.maximum(totals.weight_sums, TINY)
    return Request(typical_response=(sums + _overall_mean(source, totals)) / (totals.nobs + 1))


def _overall_mean(source: Scorable, totals: Totals) -> Floats:
    assert source.family is not None
    mean = totals.response_sums.sum(keepdims=True) / totals.weight_sums.sum()
    inside = families.inner_mean(source.family)
    return np.where(families.on_boundary(source.family, mean), inside, mean)


def fisher_scoring(
    source: Scorable, totals: Totals, intercept: int | None, maxiter: int, progress: bool | None
) -> Scored:
    """Maximise each group's likelihood. Separated groups end on the rows that are not separated."""
    family = source.family
    assert family is not None and totals.column_sums is not None
    means = totals.column_sums / totals.weight_sums.sum()
    first = source.linearize(starting_request(source, totals))
    # In the start's deviance, a constant response counts as no noise at all.
    unit = max(np.nansum(first.deviance), 1e-12 * np.sum(first.augmented[:, :, -1] ** 2), TINY)
    unit = float(unit / totals.nobs.sum())
    if families.has_unit_dispersion(family):
        unit = max(unit, 0.01 * totals.weight_sums.sum() / totals.nobs.sum())
    step = solve_roots(first.augmented).params
    augmented = np.zeros_like(first.augmented)
    del first

    # Until a step is accepted, halving falls back on the intercept-only model.
    n_groups = len(step)
    params = np.zeros_like(step)
    if intercept is not None:
        params[:, intercept] = family.link(_overall_mean(source, totals))[0] / means[intercept]
    step -= params
    deviance, decrement = np.full(n_groups, np.inf), np.full(n_groups, np.inf)
    damping, saturated = np.ones(n_groups), np.zeros(n_groups, dtype=bool)
    least, best_at = decrement.copy(), np.zeros(n_groups, dtype=int)
    full, active = step.copy(), totals.nobs > 0
    # Newton's error after a step is far below the step itself; Fisher scoring's is not.
    tolerance = unit * totals.nobs * (1e-14 if families.is_canonical(family) else 1e-20)
    tolerance = np.minimum(tolerance, unit * _SEPARATED_DECREMENT)
    request = Request(negligible=unit * _SATURATED_ROW)
    may_separate = not families.variance_power(family) >= 2  # no response of those is on an edge
    for iteration in track(range(maxiter), "Fitting groups", progress):
        trial = source.linearize(replace(request, params=params + step, active=active))
        slack = 1e-8 * unit * totals.nobs
        accepted = np.flatnonzero(active & (trial.deviance <= deviance + slack))
        params[accepted] += step[accepted]
        step /= 2
        deviance[accepted] = trial.deviance[accepted]
        augmented[accepted] = trial.augmented[accepted]
        saturated[accepted] = trial.saturated[accepted] > 0
        solution = solve_roots(augmented[accepted])
        previous, latest = decrement[accepted], row_squares(solution.target)
        decrement[accepted] = latest
        if iteration > _PLAIN_STEPS:  # this late, scoring probably swings or creeps
            root, taken = solution.root, 2 * step[accepted]
            damping[accepted] = _secant_damping(root, taken, full[accepted] - solution.params)
            if may_separate:  # a longer step would pass the point where that can be seen
                damping = np.minimum(damping, 1.0)
        full[accepted] = solution.params
        step[accepted] = solution.params * damping[accepted, None]
        done = latest <= tolerance[accepted]
        done |= (
            saturated[accepted] & (latest < unit * _SEPARATED_DECREMENT) & (latest > previous / 9)
        )
        # Rounding has won once the decrement stops falling. Damped steps need time to show that.
        best_at[accepted[latest < least[accepted]]] = iteration
        least[accepted] = np.minimum(least[accepted], latest)
        stalled = iteration - best_at[accepted] > (_PLAIN_STEPS if iteration > _PLAIN_STEPS else 0)
        done |= ~saturated[accepted] & (latest < unit * _STALLED_DECREMENT) & stalled
        active[accepted[done]] = False
        if not active.any():
            break
    active &= ~(decrement < 1e-16 * unit * totals.nobs)  # slow, but as good as there

    separated = np.zeros(n_groups, dtype=bool)
    if saturated.any():
        rest = source.linearize(
            replace(request, params=params, active=saturated, skip_saturated=True)
        ).augmented
        rank = solve_roots(augmented[saturated]).rank
        separated[saturated] = solve_roots(rest[saturated]).rank < rank
        augmented[separated] = rest[separated]
    augmented[:, :-1, -1] += apply(augmented[:, :-1, :-1], params)
    deviance = np.where(deviance < np.inf, deviance, np.nan)
    return Scored(augmented, params, deviance, ~active, separated, unit)


def _secant_damping(root: Floats, taken: Floats, change: Floats) -> Floats:
    """Expected over observed curvature (G,), from how a step `taken` changed the full step."""
    taken, change = apply(root, taken), apply(root, change)
    observed = np.einsum("gi,gi->g", taken, change) / np.maximum(row_squares(taken), TINY)
    return np.where(observed > 0, 1 / np.clip(observed, 1 / 20, 20.0), 1.0)
