"""Lasso debiasing around a shared estimate: the median, a trimmed mean, the l1 program, or zero."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.lasso.debiasing import THEORY_PENALTY, Debiaser, lasso_solve
from molarstats.fusion.lasso.program import Program, solve_program
from molarstats.fusion.pooled import fit_together
from molarstats.fusion.thresholding import paper_median
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.noise import unmoderated
from molarstats.linalg.roots import apply


def lasso(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    debiaser = Debiaser.prepare(fits, settings, relinearize)
    too_small = fits.nobs < fits.n_terms
    if settings.held is None and fits.nobs[too_small].sum() > fits.nobs.sum() / 2:
        program, guess = build_program(debiaser)
        step = solve_program(program, guess)[program.anchor] * program.unit
        return debiaser.around(debiaser.moved(debiaser.null, step))
    return debiaser.around(paper_median(fits, unmoderated(fits), settings, relinearize))


def individual_lasso(
    fits: GroupFits, settings: Settings, relinearize: Relinearize | None
) -> Fusion:
    debiaser = Debiaser.prepare(fits, settings, relinearize)
    return debiaser.around(debiaser.null if settings.held is None else settings.held.shared)


def trimmed(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    debiaser = Debiaser.prepare(fits, settings, relinearize)
    if settings.held is not None:
        return debiaser.around(settings.held.shared)
    shared = trimmed_mean(np.where(fits.converged[:, None], fits.params, np.nan), settings.trim)
    if np.isnan(shared).any():
        shared = fit_together(shared, fits, debiaser.dispersion, settings, relinearize).shared
    return debiaser.around(shared)


def trimmed_mean(values: Floats, share: float) -> Floats:
    """Column means of `values` (M, d) without NaN and without `share` of the rest at each end."""
    counts = np.isfinite(values).sum(axis=0)
    cut = np.floor(share * counts + 1e-9)
    ranks = np.arange(len(values))[:, None]
    kept = (ranks >= cut) & (ranks < counts - cut)
    totals = np.where(kept, np.sort(values, axis=0), 0.0).sum(axis=0)
    return totals / np.where(counts > 0, kept.sum(axis=0), np.nan)


def _pooled_lasso(debiaser: Debiaser) -> Floats:
    """One lasso for all groups, as a standardised step from the null fit."""
    fits, quadratic = debiaser.fits, debiaser.quadratic
    if debiaser.relinearize is not None:  # the null fit is too far off to approximate a GLM at
        quadratic = debiaser.around(debiaser.null).quadratic or quadratic
    columns, residual = debiaser.least_squares(quadratic, debiaser.null)
    scale = THEORY_PENALTY * np.sqrt(fits.weight_sums.sum() * np.log(fits.n_terms))
    step = np.zeros(fits.n_terms)
    for _ in range(4 if debiaser.guesses_noise else 1):
        variance = np.sum((residual - apply(columns, step)) ** 2) / fits.nobs.sum()
        noise = np.sqrt(variance if debiaser.guesses_noise else debiaser.dispersion.mean())
        step = lasso_solve(columns.reshape(-1, fits.n_terms), residual.ravel(), scale * noise)[0]
    return step


def build_program(debiaser: Debiaser) -> tuple[Program, Bools]:
    """Set up the l1 program in standardised units, and guess its non-zeros from lasso fits."""
    fits, null = debiaser.fits, debiaser.null
    sizes, log_terms = fits.weight_sums, np.log(fits.n_terms)
    # A pooled lasso, then lassos around it, give the noise level and a first working set.
    common = _pooled_lasso(debiaser)
    center = debiaser.moved(null, common)
    debiaser = replace(debiaser.with_noise_around(center), guesses_noise=False)
    noise, rough = np.sqrt(debiaser.dispersion), debiaser.around(center)
    columns, residual = debiaser.least_squares(rough.quadratic or debiaser.quadratic, null)

    anchor = int(np.argmax(sizes))
    limits = THEORY_PENALTY * noise * np.sqrt(np.log(fits.nobs * fits.n_terms) / sizes)
    initial = lasso_solve(columns[anchor], residual[anchor], limits[anchor] * sizes[anchor])[0]
    unit = float(np.sqrt(np.sum(residual**2) / sizes.sum())) or 1.0
    radius = unit / limits[anchor]
    # The paper penalises the shared vector by its limit. Below the sample sizes of its theorem that
    # is so cheap that a dense vector soaks up the deviations, so it costs a few groups' worth.
    costs = limits.copy()
    costs[anchor] = 0.6 * limits.sum() / np.sqrt(fits.n_groups)
    limits[anchor] = THEORY_PENALTY * np.sqrt(
        np.average(noise**2, weights=sizes) * log_terms / sizes.sum()
    )
    bound = debiaser.settings.deviation_bound
    guess = rough.deviates
    guess[anchor] |= common != 0
    transposed = columns.swapaxes(1, 2) / sizes[:, None, None]
    program = Program(
        transposed @ columns, apply(transposed, residual) / unit, sizes / sizes.sum(),
        limits / unit, costs, anchor, initial / unit, radius, bound and bound / unit, unit,
    )  # fmt: skip
    return program, guess
