"""What heavy-tailed noise adds to the variance of an own estimate that rests on few rows."""

import numpy as np

from molarstats.arrays import Floats
from molarstats.design.rows import GroupedRows
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit import families
from molarstats.groupfit.robust import jackknife_moments
from molarstats.groupfit.serial import Series, WhitenedSource
from molarstats.groupfit.source import MemorySource
from molarstats.hierarchy.dispersions import CLEAR_EXCESS


def jackknife(estimation: Estimation) -> Floats | None:
    """A covariance (M, k, k) of the targets that counts wild rows; None if the noise has none.

    It is w HC3 + (1 - w) s² I. A squared error has the variance (2 + kurtosis) sigma⁴, and w is
    the share of that which normal noise lacks.
    """
    fits = estimation.fits
    rows = _independent_rows(estimation)
    usable = (fits.df_resid > 1) & ~fits.perfect
    if rows is None or not usable.any():
        return fits.jackknife
    meat, fourths = jackknife_moments(rows, fits)
    df = fits.df_resid[usable]
    kurtosis = _clear_kurtosis(fourths[usable] * df**2, fits.nobs[usable], df)
    if not kurtosis:
        return None
    weight = kurtosis / (2 + kurtosis)
    plain = (fits.pearson / fits.df_resid.clip(1))[:, None, None] * np.eye(meat.shape[1])
    return (weight * meat + (1 - weight) * plain) * usable[:, None, None]


def _clear_kurtosis(fourths: Floats, nobs: Floats, df: Floats) -> float:
    """The noise's excess kurtosis, or 0 if chance explains it.

    `fourths` (M,) are the sums of studentised residuals to the fourth, whose mean is
    3 df / (df + 2) under normal noise. A residual keeps (df / n)² of the noise's kurtosis.
    """
    excess = np.sum(fourths * (df + 2) / df - 3 * nobs)
    variance = np.sum(24 * nobs * df**2 / ((df + 4) * (df + 6)))
    is_clear = excess > CLEAR_EXCESS * np.sqrt(variance)
    return float(excess / np.sum(df**2 / nobs)) if is_clear else 0.0


def _independent_rows(estimation: Estimation) -> GroupedRows | None:
    """The rows of which the own fits are plain least squares, if they are at hand."""
    fits, fusion, design = estimation.fits, estimation.fusion, estimation.design
    is_plain = fits.noise is None and fusion.joint is None  # a sandwich already counts wild rows
    if design is None or not is_plain or not families.is_linear(design.schema.family):
        return None
    if fusion.rho is None:
        return design.rows
    source = MemorySource(design.rows, fits.n_groups, None)
    series = Series.of(design.rows)
    return WhitenedSource.of(source, series, fusion.rho.estimate, source.totals()).rows
