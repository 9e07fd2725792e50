"""Separation at sites whose rows are not at hand.

A separated fit stops wherever its optimiser tires, with a large coefficient in a direction that has
next to no information. The fit from rows gives that direction no vote, and neither may a site.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from molarstats.arrays import TINY, Floats, Ints
from molarstats.groupfit.reported import Report
from molarstats.linalg.roots import column_norms, stacked_root

# For a unit step of the linear predictor. One event gives about 1, and a runaway about 1e-7.
_LEAST_INFORMATION = 1e-3
# An imprecise estimate is still about one standard error from 0. A runaway's is far nearer.
_LEAST_SQUARED_Z = 1e-2
FAR_OUT = 5.0  # a coefficient that may have run away
_MOST_ROUNDING = 1e-2


def set_aside(reports: Sequence[Report], intercept: int | None) -> list[Report]:
    """Take the runaway directions out of reports that are over the same terms."""
    if all(report.is_checked for report in reports):
        return list(reports)
    roots = [report.root / np.sqrt(_dispersion(report)) for report in reports]
    pooled = stacked_root(np.vstack([*roots, np.zeros(roots[0].shape[1])]))
    n_rows = sum(report.nobs for report in reports)
    # The intercept's information is the sum of working weights. A logit's are at most 1/4.
    total = n_rows / 4 if intercept is None else max(np.sum(pooled[:, intercept] ** 2), TINY)
    unit = min(4 * total / n_rows, 1.0)
    lost = _lost_everywhere(reports, roots, pooled, unit)
    # In these coordinates a unit step moves a typical row's linear predictor by 1.
    metric = np.vstack([pooled / np.sqrt(total), lost])
    scale = np.where(column_norms(metric) > 0, column_norms(metric), 1.0)
    whiten = np.linalg.pinv(metric / scale, rcond=1e-11) / scale[:, None]
    return [
        report if report.is_checked else _without_runaways(report, root @ whiten, unit, scale)
        for report, root in zip(reports, roots, strict=True)
    ]


def held_far_out(reports: Sequence[Report], columns: Ints) -> list[Report]:
    """Give terms that run away at every site one large value, with next to no precision."""
    runaways = np.array([report.runaway for report in reports if report.runaway is not None])
    values = np.ma.median(np.ma.masked_equal(runaways[:, columns], 0), axis=0).filled(FAR_OUT)
    rows = np.eye(runaways.shape[1])[columns] * (1e-2 / np.abs(values))[:, None]
    held = []
    for report in reports:
        if report.runaway is not None:
            root = np.vstack([report.root, rows])
            target = np.append(report.root @ report.params, rows[:, columns] @ values)
            scale = np.where(column_norms(root) > 0, column_norms(root), 1.0)
            params = np.linalg.lstsq(root / scale, target, rcond=1e-11)[0] / scale
            report = replace(report, root=root, params=params)
        held.append(report)
    return held


def _dispersion(report: Report) -> float:
    """An estimate can be near 0 just because of separation, so only a large one counts."""
    return float(np.fmax(report.dispersion, 1.0))


def _lost_everywhere(
    reports: Sequence[Report], roots: Sequence[Floats], pooled: Floats, unit: float
) -> Floats:
    """Directions (k, d) that no site has information on. Only the columns' own units can tell."""
    _, values, right = np.linalg.svd(pooled)
    weak = right[values**2 < _LEAST_INFORMATION * unit]
    along = np.array([weak @ report.params for report in reports])
    precisions = np.array([column_norms(root @ weak.T) for root in roots])
    has_run = np.abs(along).max(axis=0) > FAR_OUT
    return weak[has_run & (((along * precisions) ** 2).max(axis=0) < _LEAST_SQUARED_Z * unit)]


def _without_runaways(report: Report, whitened: Floats, unit: float, scale: Floats) -> Report:
    left, values, _ = np.linalg.svd(whitened, full_matrices=False)
    rows = left.T @ report.root
    squared_z = (rows @ report.params) ** 2 / _dispersion(report)
    lost = (values**2 < _LEAST_INFORMATION * unit) & (squared_z < _LEAST_SQUARED_Z * unit)
    if not lost.any():
        return report
    rounding = values[lost].max() / values[~lost].min(initial=np.inf)
    kept = replace(report, root=rows[~lost]).sharpened(scale, min(rounding, _MOST_ROUNDING))
    return replace(kept, runaway=report.params, design=report.root, converged=True)
