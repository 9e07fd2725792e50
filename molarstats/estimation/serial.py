"""The correlation rho of AR(1) residuals, by its profile likelihood."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from molarstats.arrays import Floats
from molarstats.deferred import convergence, optimize
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, warn
from molarstats.estimation.constant import first_groups
from molarstats.estimation.methods import METHODS
from molarstats.estimation.options import Options
from molarstats.fusion.mixed import plain_model
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.serial import Rho, Series, WhitenedSource, rho_at
from molarstats.groupfit.source import MemorySource, Request
from molarstats.hierarchy.model import Fit
from molarstats.hierarchy.optimizer import OptimizerSettings

_EDGE = 5.0  # in Fisher's z of neighbours' correlation, which is then 0.9999
_STEP = 0.03  # in the same units: of the differences that give the curvature
_FAR = 100.0


def profile_rho(schema: Schema, series: Series, deviance: Callable[[float], float]) -> Rho:
    """Minimise the whitened rows' `deviance` plus the log determinant of their correlations."""
    assert schema.ar1 is not None
    gaps = series.gaps[np.isfinite(series.gaps)]
    if not gaps.size or np.median(gaps) < 0.005:
        raise MolarError(
            f"ar1={schema.ar1.column!r} needs series of two or more rows, whose times lie about a "
            "unit apart. Give the times in smaller units, or remove ar1."
        )
    gap = float(np.gcd.reduce(gaps.astype(np.int64)) if schema.ar1.is_whole else np.median(gaps))
    may_be_negative = schema.ar1.is_whole and gap % 2 == 1

    @cache
    def profile(z: float) -> float:
        rho = rho_at(z, gap)
        return deviance(rho) + float(series.log_dets(rho).sum())

    def shifted(point: float) -> float:
        """Brent's tolerance is relative, so z is measured from far off; and it has no bounds."""
        z = np.clip(point - _FAR, *bounds)
        return profile(z) + (point - _FAR - z) ** 2

    bounds = (-_EDGE * may_be_negative, _EDGE)
    found = optimize.minimize_scalar(shifted, (_FAR + 0.3, _FAR + 0.6), tol=1e-3 / _FAR)
    z = float(np.clip(found.x - _FAR, *bounds))
    middle = float(np.clip(z, bounds[0] + _STEP, _EDGE))
    curvature = (profile(middle - _STEP) - 2 * profile(middle) + profile(middle + _STEP)) / _STEP**2
    if abs(z) > _EDGE - _STEP:
        warn(
            f"With ar1={schema.ar1.column!r}, neighbouring residuals are as good as perfectly "
            "correlated. Add a trend, or model the differences of the response.",
            convergence.ConvergenceWarning,
        )
    error = np.sqrt(2 / curvature) if curvature > 0 else np.inf
    return Rho(rho_at(z, gap), z, float(error), gap, bool(may_be_negative))


def whitened(
    schema: Schema, source: MemorySource, options: Options, fits: GroupFits
) -> tuple[MemorySource, Rho]:
    """With one grouping, rho is that of `mixed`; for `pooled`, that of one fit to all rows."""
    series = Series.of(source.rows)
    method = METHODS[options.method]
    settings = options.settings
    if not method.trusts_model:
        settings = replace(
            settings, variation="diagonal" if settings.variation != "level" else "level"
        )
    groups = first_groups(fits, settings, None)
    model = plain_model(groups, settings, None)[0]
    if method.is_one_fit:
        model = replace(model, random=np.zeros_like(model.random))
    control = OptimizerSettings(1e-4, settings.maxiter)
    totals = source.totals()
    covariances: list[Floats | None] = [None]

    def deviance(rho: float) -> float:
        table = WhitenedSource.of(source, series, rho, totals).linearize(Request()).augmented
        roots = {"root": table[:, :-1, :-1], "target": table[:, :-1, -1]}
        quadratic = replace(fits.quadratic, floor=table[:, -1, -1] ** 2, **roots)
        fit = Fit.of(groups.at(quadratic), model, control, covariances[-1])
        covariances.append(fit.covariance)
        # The engine's restricted deviance is in directions of unit information, which rho changes.
        volume = np.linalg.slogdet(fit.at.reduced.directions.T @ fit.at.reduced.directions)[1]
        return fit.at.deviance - model.objective.reml * volume

    rho = profile_rho(schema, series, deviance)
    return WhitenedSource.of(source, series, rho.estimate, totals), rho
