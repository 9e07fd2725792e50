"""Fisher scoring for all groups at once, with step halving and detection of separation."""

from dataclasses import dataclass, replace

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.groupfit import families
from molarstats.groupfit.roots import apply, row_squares
from molarstats.groupfit.solve import solve_roots
from molarstats.groupfit.source import Request, RowSource, Totals
from molarstats.progress import track

# All three are in units of a typical row's deviance.
_SEPARATED_DECREMENT = 1e-11
_SATURATED_ROW = 1e-8
_STALLED_DECREMENT = 1e-9


@dataclass(frozen=True)
class Scored:
    """Roots (M, d + 1, d + 1) of each group's working problem at its last `params` (M, d)."""

    augmented: Floats
    params: Floats
    deviance: Floats
    converged: Bools
    separated: Bools
    unit: float


def starting_request(source: RowSource, totals: Totals) -> Request:
    """Start near each group's mean, moved toward the overall one to keep it off any boundary."""
    sums = totals.response_sums * totals.sizes / np.maximum(totals.weight_sums, 1e-300)
    return Request(typical_response=(sums + _overall_mean(source, totals)) / (totals.sizes + 1))


def _overall_mean(source: RowSource, totals: Totals) -> Floats:
    assert source.family is not None
    mean = totals.response_sums.sum(keepdims=True) / totals.weight_sums.sum()
    return np.where(families.on_boundary(source.family, mean), 0.5, mean)


def fisher_scoring(
    source: RowSource, totals: Totals, intercept: int | None, maxiter: int, progress: bool | None
) -> Scored:
    """Maximise each group's likelihood. Separated groups end on the rows that are not separated."""
    family = source.family
    assert family is not None and totals.column_sums is not None
    means = totals.column_sums / totals.weight_sums.sum()
    first = source.linearize(starting_request(source, totals))
    # In the start's deviance, a constant response counts as no noise at all.
    unit = max(np.nansum(first.deviance), 1e-12 * np.sum(first.augmented[:, :, -1] ** 2), 1e-300)
    unit = float(unit / totals.sizes.sum())
    if families.has_unit_dispersion(family):
        unit = max(unit, 0.01 * totals.weight_sums.sum() / totals.sizes.sum())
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
    active = totals.sizes > 0
    # Newton's error after a step is far below the step itself; Fisher scoring's is not.
    tolerance = unit * totals.sizes * (1e-14 if families.is_canonical(family) else 1e-20)
    tolerance = np.minimum(tolerance, unit * _SEPARATED_DECREMENT)
    request = Request(negligible=unit * _SATURATED_ROW)
    for iteration in track(range(maxiter), "Fitting groups", progress):
        trial = source.linearize(replace(request, params=params + step, active=active))
        slack = 1e-8 * unit * totals.sizes
        accepted = np.flatnonzero(active & (trial.deviance <= deviance + slack))
        params[accepted] += step[accepted]
        step /= 2
        deviance[accepted] = trial.deviance[accepted]
        augmented[accepted] = trial.augmented[accepted]
        saturated[accepted] = trial.saturated[accepted] > 0
        solution = solve_roots(augmented[accepted])
        previous, latest = decrement[accepted], row_squares(solution.target)
        decrement[accepted] = latest
        if iteration > 10:  # growing steps this late mean that scoring overshoots
            damping[accepted] = np.where(latest > previous, 0.5, damping[accepted])
        step[accepted] = solution.params * damping[accepted, None]
        done = latest <= tolerance[accepted]
        done |= (
            saturated[accepted] & (latest < unit * _SEPARATED_DECREMENT) & (latest > previous / 9)
        )
        done |= ~saturated[accepted] & (latest < unit * _STALLED_DECREMENT) & (latest > previous)
        active[accepted[done]] = False
        if not active.any():
            break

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
