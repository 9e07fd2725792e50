"""Each group's dispersion in the mixed model: from its own fit, or from the shrunken one."""

from dataclasses import dataclass, replace

import numpy as np

from molarstats.arrays import TINY, Floats, Ints
from molarstats.groupfit.effects import Noise, noise_from
from molarstats.groupfit.fits import GroupFits, Quadratic
from molarstats.groupfit.moderation import ROBUST_PRIOR_DF, moderated_dispersions
from molarstats.groupfit.noise import has_dispersion, pooled_dispersion
from molarstats.linalg.roots import apply, row_squares

MOST_PRIOR_DF = 500.0  # as good as one dispersion for all groups
CLEAR_EXCESS = 3.0  # standard errors by which a variance must pass a value to be clearly larger


@dataclass(frozen=True)
class Dispersions:
    """Noise `variances` and their `df` (M,), and the `prior` (2,): a variance and its df.

    Where the dispersions are known or assumed, the prior's variance is a factor on them. Under
    `working_independence`, a robust covariance enters the errors but does not weight the fit.
    If the variances came from a shrunken fit, their logs have `slopes` (M, d) in its working shared
    vector.
    """

    variances: Floats
    df: Floats
    prior: Floats
    working_independence: bool = False
    slopes: Floats | None = None

    @classmethod
    def own(cls, fits: GroupFits, is_single: bool) -> "Dispersions":
        """From the own fits alone; `is_single` gives all groups one variance."""
        usable = has_dispersion(fits)
        if not (is_single and is_estimated(fits) and usable.any()):
            return cls(*moderated_dispersions(fits, MOST_PRIOR_DF))
        pooled, df = pooled_dispersion(fits, usable)
        ones = np.ones(fits.n_groups)
        return cls(pooled * ones, df * ones, np.array([pooled, np.inf]))

    @classmethod
    def joint(
        cls, fits: GroupFits, quadratic: Quadratic, params: Floats, spent: Floats, is_single: bool
    ) -> "Dispersions":
        """Pearson's statistic at `params`, over the rows less the df (M,) that the fit `spent`."""
        squares = quadratic.floor if fits.by_deviance else quadratic.pearson
        squares = squares + row_squares(quadratic.target - apply(quadratic.root, params))
        df = np.maximum(fits.nobs - spent, 0.0)
        if is_estimated(fits):
            # A group that is free of noise says nothing about that of the others.
            is_exact = fits.perfect & (fits.df_resid > 0) & (not fits.is_discrete)
            if df[~is_exact & (squares > 0)].sum() >= 1:
                own = squares / np.where(df > 0, df, np.nan)
                fits = replace(fits, dispersion=own, dispersion_df=df, perfect=is_exact)
        elif fits.may_be_noisier and not is_single:
            pearson = np.sum(squares / fits.dispersion)
            if is_overdispersed(pearson, df.sum()):
                return cls._overdispersed(fits, quadratic, df)
        return cls.own(fits, is_single)

    @classmethod
    def _overdispersed(cls, fits: GroupFits, quadratic: Quadratic, df: Floats) -> "Dispersions":
        """Wedderburn's (1974) factor, sum(w r²) / sum(w), for working weights w as in a score.

        One factor serves all groups: their own would give less weight to those with large counts.
        """
        observed, expected = quadratic.scatter.T
        factor = max(np.sum(observed / fits.dispersion) / (expected @ (df / fits.nobs)), 1.0)
        return cls(fits.dispersion * factor, np.full(len(df), df.sum()), np.array([factor, np.inf]))

    def joined(self, fits: GroupFits, order: Ints) -> "Dispersions":
        """Append groups that had no part in estimating the prior, then put all in `order`."""
        common, prior_df = self.prior
        df = fits.dispersion_df
        if not is_estimated(fits):
            variances = fits.dispersion * common
        elif np.isinf(prior_df):
            variances = np.full(len(df), common)
            if np.isinf(self.df).any():
                variances = np.where(fits.dispersion > 0, fits.dispersion, self.variances.max())
            df = np.full(len(df), self.df.max())
        else:
            df = np.where(fits.perfect, 0.0, df)
            variances = (prior_df * common + np.nan_to_num(fits.dispersion) * df) / (prior_df + df)
            variances = np.maximum(variances, self.variances.min() * fits.is_discrete)
            df = prior_df + df
        variances = np.append(self.variances, variances)[order]
        slopes = None if self.slopes is None else np.pad(self.slopes, ((0, len(df)), (0, 0)))[order]
        return replace(self, variances=variances, df=np.append(self.df, df)[order], slopes=slopes)

    def scaled(self, factor: float) -> "Dispersions":
        return replace(self, variances=self.variances * factor, prior=self.prior * [factor, 1.0])

    def noise(self, fits: GroupFits) -> Noise:
        """With the design effects of any robust covariance.

        A sandwich is made of the own fits' residuals, so it misses the noise that those absorb.
        A design effect below 1 is raised by at most (n / df)², as in HC3 (MacKinnon and White
        1985), times the ratio of these dispersions to the own fits'.
        """
        usable = (fits.df_resid > 0) & fits.converged & (fits.pearson > 0) & (fits.rank > 0)
        usable &= np.isfinite(self.df).all() and not self.working_independence
        if fits.noise is not None and usable.any():
            df = fits.df_resid[usable]
            variances = self.variances[usable]
            own = np.trace(fits.noise[usable], axis1=1, axis2=2) / fits.rank[usable]
            absorbed = variances @ df / fits.pearson[usable].sum()
            most = absorbed * (fits.nobs[usable].sum() / df.sum()) ** 2
            effect = max(np.average(own / variances, weights=df), TINY)
            fits = replace(fits, noise=fits.noise * max(min(1 / effect, most), absorbed, 1.0))
        return noise_from(fits, self.variances, self.df, ROBUST_PRIOR_DF)


def is_overdispersed(pearson: float, df: float) -> bool:
    """Whether Pearson's statistic clearly exceeds a chi-squared's mean: df + 3 sqrt(2 df)."""
    return bool(df >= 1 and pearson > df + CLEAR_EXCESS * np.sqrt(2 * df))


def is_estimated(fits: GroupFits) -> bool:
    return bool(np.isfinite(fits.dispersion_df).all())
