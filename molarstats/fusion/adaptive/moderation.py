"""The random slopes' variances of `adaptive`, which borrow from each other."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import TINY
from molarstats.groupfit.moderation import moderation_prior
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.dispersions import MOST_PRIOR_DF
from molarstats.hierarchy.model import Fit, RandomEffects


def moderated_slopes(fit: Fit, effects: RandomEffects) -> RandomEffects:
    """Shrink the slopes' variances toward each other, as dispersions are (Smyth 2004).

    A variance, given the other terms, plus its cells' noise is a mean square on about M degrees of
    freedom. Its ratio F to the noise alone becomes (d0 F0 + df F) / (d0 + df), for a prior (F0, d0)
    that is fitted to all slopes, and the variance is noise * max(F - 1, 0).
    """
    information = fit.at.cell_information
    terms = np.flatnonzero(fit.model.random)
    used = ~is_level(fit.groups.fits)[terms] & ((information > 0).sum(axis=0) > 1)
    squares = (fit.at.scores[:, used, 0] ** 2).sum(axis=0)
    if used.sum() < 3 or not squares.all():
        return effects
    terms = terms[used]
    totals = (information.sum(axis=0) + TINY) / ((information**2).sum(axis=0) + TINY)
    total = totals[used]
    df = information.sum(axis=0)[used] * total
    given = 1 / np.diag(np.linalg.inv(fit.at.covariance + np.diag(1e-9 * totals)))[used]
    noise = np.maximum(total - given, 1e-12 * total)
    ratios = total**2 * squares / (df * fit.at.scale * noise)
    prior, prior_df = moderation_prior(ratios, df, MOST_PRIOR_DF)
    ratios = (prior * prior_df + ratios * df) / (prior_df + df)
    variances = np.diag(effects.covariance)
    wanted = variances.copy()
    wanted[terms] += (np.maximum(ratios, 1) * noise - total) * fit.at.scale
    # A term that is hardly measured has vast noise, and a share of that would outdo all others.
    wanted[terms] = wanted[terms].clip(0, variances[terms].max())
    factors = np.sqrt(np.minimum(wanted / variances.clip(TINY), 1.0))
    covariance = effects.covariance * np.outer(factors, factors)
    return replace(effects, covariance=covariance + np.diag((wanted - variances).clip(0)))
