"""Lasso fits of each group's deviation from a given vector, by scikit-learn's solver."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from molarstats.arrays import Floats
from molarstats.errors import import_extra
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.iteration import iterate
from molarstats.fusion.pooled import fit_together
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.groupfit.noise import unmoderated
from molarstats.hierarchy.coordinates import centered_root, centering, column_scales
from molarstats.linalg.roots import apply, row_squares

THEORY_PENALTY = float(np.sqrt(2))
_MOST_SWEEPS = 50_000
_FEWEST_RESIDUAL_DF = 10


def lasso_solve(columns: Floats, target: Floats, penalty: float) -> tuple[Floats, bool]:
    """Minimise |target - columns b|^2 / 2 + penalty |b|_1; also say whether that converged."""
    linear_model = import_extra("sklearn.linear_model", "lasso", "A lasso method")
    if np.abs(target @ columns).max() <= penalty:
        return np.zeros(columns.shape[1]), True
    used = columns.any(axis=1)
    columns, target = np.asfortranarray(columns[used]), target[used]
    if penalty == 0:
        return np.linalg.lstsq(columns, target, rcond=None)[0], True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # judged below, and reported once for all groups
        params = linear_model.lasso_path(
            columns, target, alphas=[penalty / len(target)], precompute=False, tol=1e-12,
            max_iter=_MOST_SWEEPS, check_input=False,
        )[1][:, 0]  # fmt: skip
    score = (target - columns @ params) @ columns / penalty
    slack = np.where(params == 0, np.abs(score) - 1, np.abs(score - np.sign(params)))
    return params, bool(slack.max() < 1e-2)


@dataclass(frozen=True)
class Debiaser:
    """Lasso problems on centred columns of unit variance, so that units do not matter.

    Attributes
    ----------
    null : (d,)
        The pooled fit with no slopes; `quadratic` approximates the likelihood there.
    dispersion : (M,)
        Only a first guess if `guesses_noise`, when the groups have next to no residuals.
    """

    fits: GroupFits
    settings: Settings
    relinearize: Relinearize | None
    null: Floats
    quadratic: Quadratic
    scales: Floats
    dispersion: Floats
    guesses_noise: bool

    @classmethod
    def prepare(
        cls, fits: GroupFits, settings: Settings, relinearize: Relinearize | None
    ) -> "Debiaser":
        dispersion = unmoderated(fits).dispersion
        known = np.where(np.arange(fits.n_terms) == fits.intercept, np.nan, 0.0)
        null = fit_together(known, fits, dispersion, replace(settings, maxiter=25), relinearize)
        quadratic = null.quadratic or fits.quadratic
        scales = column_scales(quadratic.root, fits)
        scales *= np.sqrt(fits.nobs.sum() / fits.weight_sums.sum())
        guesses = bool(fits.dispersion_df.sum() < _FEWEST_RESIDUAL_DF)
        return cls(fits, settings, relinearize, null.shared, quadratic, scales, dispersion, guesses)

    @property
    def penalty(self) -> float:
        return THEORY_PENALTY if self.settings.penalty is None else self.settings.penalty

    def least_squares(self, quadratic: Quadratic, center: Floats) -> tuple[Floats, Floats]:
        """Standardised columns (M, d, d), and residuals (M, d) from `center`."""
        residual = quadratic.target - apply(quadratic.root, center)
        return centered_root(quadratic.root, self.fits) / self.scales, residual

    def moved(self, center: Floats, step: Floats) -> Floats:
        """Add a standardised step to coefficients on the user's scale."""
        return center + (step / self.scales) @ centering(self.fits).T

    def around(self, center: Floats) -> Fusion:
        """Fit every group's lasso around `center`."""
        debiaser = self.with_noise_around(center)
        return iterate(
            lambda quadratic: debiaser._solve(quadratic, center, self.penalty),
            self.fits, debiaser.dispersion, self.settings, self.relinearize,
            start=debiaser._solve(self.quadratic, center, self.penalty), tolerance=1e-8,
            anchor=(np.tile(self.null, (self.fits.n_groups, 1)), self.quadratic),
        )  # fmt: skip

    def with_noise_around(self, center: Floats) -> "Debiaser":
        """Without residual degrees of freedom, alternate lasso fits and noise estimates."""
        if not self.guesses_noise:
            return self
        total = self.fits.nobs.sum()
        variance = max(float(self.quadratic.deviance(center).sum() / total), 1e-200)
        floor = 1e-6 * variance
        for _ in range(30):
            debiaser = replace(self, dispersion=np.full(self.fits.n_groups, variance))
            fusion = debiaser._solve(self.quadratic, center, THEORY_PENALTY)
            misfit = self._refitted_misfit(center, fusion.deviates)
            previous = variance
            variance = max(misfit / max(total - fusion.deviates.sum(), 1), floor)
            if variance > 0.95 * previous:
                break
        return debiaser

    def _refitted_misfit(self, center: Floats, chosen: Floats) -> float:
        """The residual sum of squares on the chosen columns, free of the lasso's shrinkage."""
        misfit = float(self.quadratic.floor.sum())
        stacks = self.least_squares(self.quadratic, center)
        for columns, target, keep in zip(*stacks, chosen, strict=True):
            basis = np.linalg.qr(columns[:, keep])[0]
            misfit += float(row_squares(target - basis @ (target @ basis)))
        return misfit

    def _solve(self, quadratic: Quadratic, center: Floats, constant: float) -> Fusion:
        fits = self.fits
        log_terms = np.log(max(fits.n_terms, 2))
        penalties = constant * np.sqrt(self.dispersion * fits.weight_sums * log_terms)
        solved = list(map(lasso_solve, *self.least_squares(quadratic, center), penalties))
        steps = np.array([step for step, _ in solved])
        converged = all(done for _, done in solved)
        return Fusion(self.moved(center, steps), center, steps != 0, converged, penalty=constant)
