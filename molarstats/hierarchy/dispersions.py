"""Each group's noise variance in the normal model, from the residuals of the shrunken fit.

Variances have an inverse gamma prior that is learned from all groups, so a group with no residual
of its own gets the common value, and one with a few leans on it.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from molarstats.arrays import TINY, Floats, Ints
from molarstats.groupfit.effects import Noise, noise_from
from molarstats.groupfit.fits import GroupFits, Quadratic
from molarstats.groupfit.moderation import ROBUST_PRIOR_DF
from molarstats.groupfit.noise import has_dispersion, own_or_pooled
from molarstats.linalg.roots import apply, row_squares

LEAST_PRIOR_DF = 4.0  # what the common variance counts for; with less, the prior has no variance
_PRIOR_DF = LEAST_PRIOR_DF * np.array([1.0, 2.0, 4.0, 16.0, 128.0])
_CLEARLY = 3.0  # standard errors by which Pearson's statistic must pass its expectation
_MOST_STEPS = 50


@dataclass(frozen=True)
class Dispersions:
    """Noise `variances` and their `df` (M,), and the `prior` (2,): a variance and its weight.

    Where the dispersions are known or assumed, the prior's variance is a factor on them.
    """

    variances: Floats
    df: Floats
    prior: Floats

    @classmethod
    def own(cls, fits: GroupFits, is_single: bool) -> "Dispersions":
        """From the own fits alone; `is_single` gives all groups one variance."""
        usable = has_dispersion(fits)
        if not (is_estimated(fits) and usable.any()):
            variances, df = own_or_pooled(fits)
            return cls(
                variances,
                df,
                np.array([np.median(variances) if is_estimated(fits) else 1.0, np.inf]),
            )
        df = np.where(usable, fits.dispersion_df, 0.0)
        return _learned(np.where(usable, fits.dispersion, 0.0) * df, df, fits, is_single)

    @classmethod
    def joint(
        cls, fits: GroupFits, quadratic: Quadratic, params: Floats, spent: Floats, is_single: bool
    ) -> "Dispersions":
        """From the residuals at `params`, on which each group `spent` degrees of freedom."""
        squares = quadratic.floor if fits.by_deviance else quadratic.pearson
        squares = squares + row_squares(quadratic.target - apply(quadratic.root, params))
        df = np.maximum(fits.nobs - spent, 0.0)
        if is_estimated(fits):
            # A group that is free of noise says nothing about that of the others.
            counted = ~(fits.perfect & (fits.df_resid > 0)) | fits.is_discrete
            if (squares * counted).sum() > 0 and (df * counted).sum() >= 1:
                return _learned(squares * counted, df * counted, fits, is_single)
        elif fits.may_be_noisier and not is_single:
            total, (observed, expected) = df.sum(), quadratic.scatter.T
            if total >= 1 and np.sum(squares / fits.dispersion) > total + _CLEARLY * np.sqrt(
                2 * total
            ):
                # Rows count by their working weight, as they do in a score. One factor serves all
                # groups: their own would give less weight to those with a large count.
                excess = max(
                    np.sum(observed / fits.dispersion) / (expected @ (df / fits.nobs)), 1.0
                )
                return cls(
                    fits.dispersion * excess, np.full(len(df), total), np.array([excess, np.inf])
                )
        return cls.own(fits, is_single)

    def joined(self, fits: GroupFits, order: Ints) -> "Dispersions":
        """Append groups that had no part in learning the prior, then put all in `order`."""
        variance, weight = self.prior
        df, own = fits.dispersion_df, fits.dispersion
        if not is_estimated(fits):
            variances = own * variance
        elif np.isinf(weight):
            is_common = np.isfinite(self.df).all()
            variances = (
                np.full(len(df), variance)
                if is_common
                else np.where(own > 0, own, self.variances.max())
            )
            df = np.full(len(df), self.df.max())
        else:
            df = np.where(fits.perfect, 0.0, df)
            variances, df = (
                (weight * variance + np.nan_to_num(own) * df) / (weight + df),
                weight + df,
            )
            variances = np.maximum(variances, self.variances.min() * fits.is_discrete)
        return Dispersions(
            np.append(self.variances, variances)[order], np.append(self.df, df)[order], self.prior
        )

    def scaled(self, factor: float) -> "Dispersions":
        return Dispersions(self.variances * factor, self.df, self.prior * [factor, 1.0])

    def noise(self, fits: GroupFits) -> Noise:
        """With the design effects of any robust covariance.

        A sandwich is made of the own fits' residuals, so it misses the noise that those absorb.
        As far as that can explain a design effect below 1, the effect is raised.
        """
        usable = (fits.df_resid > 0) & fits.converged & (fits.pearson > 0) & (fits.rank > 0)
        if fits.noise is not None and np.isfinite(self.df).all() and usable.any():
            df, variances = fits.df_resid[usable], self.variances[usable]
            own = np.trace(fits.noise[usable], axis1=1, axis2=2) / fits.rank[usable]
            absorbed = variances @ df / fits.pearson[usable].sum()
            most = absorbed * (fits.nobs[usable].sum() / df.sum()) ** 2  # as HC3 would
            effect = max(np.average(own / variances, weights=df), TINY)
            fits = replace(fits, noise=fits.noise * max(min(1 / effect, most), absorbed, 1.0))
        return noise_from(fits, self.variances, self.df, ROBUST_PRIOR_DF)


def is_estimated(fits: GroupFits) -> bool:
    return bool(np.isfinite(fits.dispersion_df).all())


def _learned(squares: Floats, df: Floats, fits: GroupFits, is_single: bool) -> Dispersions:
    pooled, total = squares.sum() / df.sum(), df.sum()
    if is_single or np.count_nonzero(df) == 1:
        shape = np.ones(len(df))
        return Dispersions(pooled * shape, total * shape, np.array([pooled, np.inf]))
    variances, prior = moderated_variances(squares / pooled, df)
    variances *= pooled
    if fits.is_discrete:  # a few sparse counts can be fitted almost perfectly by chance
        nominal = 1.0 if fits.noise is None else fits.weight_sums / fits.nobs  # the weights' scale
        variances = np.maximum(variances, np.minimum(pooled, nominal))
    return Dispersions(variances, np.minimum(df + prior[1], total), prior * [pooled, 1.0])


def moderated_variances(squares: Floats, df: Floats) -> tuple[Floats, Floats]:
    """Average the posterior over the prior's candidate weights, by their marginal likelihood."""
    prior_df = _PRIOR_DF[:, None]
    total_df, common = prior_df + df, np.ones_like(prior_df)
    for _ in range(_MOST_STEPS):  # Newton's method on the log of each candidate's best variance
        share = prior_df * common / (prior_df * common + squares)
        weighted = total_df * share
        slope = prior_df[:, 0] * len(df) - weighted.sum(axis=1)
        bend = weighted.sum(axis=1) - np.einsum("jg,jg->j", weighted, share)
        step = np.clip(slope / np.maximum(bend, TINY), -2.0, 2.0)
        common = common * np.exp(step[:, None])
        if np.abs(step).max() < 1e-2:
            break
    totals = prior_df * common + squares
    terms = special.gammaln(total_df / 2) - total_df / 2 * np.log(totals)
    constants = prior_df / 2 * np.log(prior_df * common) - special.gammaln(prior_df / 2)
    weights = special.softmax((terms + constants).sum(axis=1))
    prior = np.array([weights @ common[:, 0], 1 / (weights @ (1 / _PRIOR_DF))])
    return weights @ (totals / total_df), prior
