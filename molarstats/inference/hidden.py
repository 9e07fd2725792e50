"""The variation between groups that thresholding cannot see, estimated from the own fits."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.fusion.median import weighted_median
from molarstats.fusion.mixture import Mixture
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits

_EM_STEPS = 200
_POOLING = 10.0
_PSEUDO_COUNT = 0.3  # no scale is ever ruled out: with few cells, none can be


@dataclass(frozen=True)
class Hidden:
    """What the own estimates say about the true deviations from the shared vector.

    Attributes
    ----------
    mean, variance : (M, d)
        Each deviation's posterior, under a mixture prior fitted to all of them.
    median_variance, median_excess : (d,)
        The weighted median's variance, and the part of it due to differences between groups.
    """

    mean: Floats
    variance: Floats
    median_variance: Floats
    median_excess: Floats


def hidden_variation(
    fits: GroupFits, noise: Noise, shared: Floats, votes: Floats, terms: Bools, sharing: Bools
) -> Hidden:
    """Fit the mixture on `terms` (d,); `sharing` (M, d) marks the cells set to the shared value."""
    mean, variance = np.zeros(votes.shape), np.zeros(votes.shape)
    median_variance, excess = np.zeros(fits.n_terms), np.zeros(fits.n_terms)
    terms = terms & (votes > 0).any(axis=0)
    if fits.n_groups < 2 or not terms.any():
        only = np.nan_to_num(noise.variance[0]) if fits.n_groups < 2 else median_variance
        return Hidden(mean, variance, only, excess)
    votes = votes[:, terms] / votes[:, terms].sum(axis=0)
    errors = np.where(votes > 0, np.sqrt(noise.variance[:, terms]), np.nan)
    precision = np.nan_to_num(errors**-2.0)
    difference = np.where(votes > 0, (fits.solution - shared)[:, terms], 0.0)
    # The shared value leans toward each group that helped to set it, which hides differences.
    helped = precision * sharing[:, terms]
    leverage = np.minimum(helped / np.maximum(helped.sum(axis=0), 1e-300), 0.75)
    difference /= np.sqrt(1 - leverage)

    units = np.nanmedian(errors, axis=0)
    largest = np.nanmax((np.abs(difference) - 2 * errors) / units)
    smallest = 0.25 * min(1.0, (30 / fits.n_groups) ** 0.25)
    mixture = Mixture.spanning(smallest, max(2 * largest, 2.0), units)
    likelihoods = mixture.likelihoods(difference, precision)
    counts = np.full(likelihoods.shape[2], _PSEUDO_COUNT)
    mixture = mixture.refitted(likelihoods, _EM_STEPS, _POOLING, counts)
    mean[:, terms], variance[:, terms], _ = mixture.posterior(likelihoods, difference, precision)

    # A weighted median's variance is sum(w^2) / (2 * density at the centre)^2.
    total = np.nan_to_num(errors, nan=1.0).T[:, :, None] ** 2 + mixture.variances[:, None, :]
    density = np.einsum("mk,kmj,kj->k", votes, (2 * np.pi * total) ** -0.5, mixture.weights)
    median_variance[terms] = (votes**2).sum(axis=0) / (2 * density) ** 2
    agreeing = votes * sharing[:, terms]
    density = (agreeing * np.sqrt(precision / (2 * np.pi))).sum(axis=0)
    if_equal = (agreeing**2).sum(axis=0) / np.maximum(2 * density, 1e-150) ** 2
    excess[terms] = np.maximum(median_variance[terms] - if_equal, 0.0)
    return Hidden(mean, variance, median_variance, excess)


def scatter_variance(fits: GroupFits, noise: Noise, votes: Floats) -> Floats:
    """The median's variance (d,) judged by how widely the own estimates scatter.

    It is zero unless they clearly scatter more than noise would. A mixture can take a chance
    cluster among a few very different groups for agreement; their spread cannot.
    """
    counts = (votes > 0).sum(axis=0)
    shares = votes / np.maximum(votes.sum(axis=0), 1e-300)
    distance = np.abs(fits.solution - weighted_median(fits.solution, votes))
    correction = 1.4826 * counts / np.maximum(counts - 0.8, 0.2)  # to a standard deviation
    scatter = (correction * weighted_median(distance, votes)) ** 2
    ratio = (correction * weighted_median(distance / np.sqrt(noise.variance), votes)) ** 2
    is_wide = ratio > 1 + 6 / np.sqrt(np.maximum(counts, 1))
    return np.where(is_wide, np.pi / 2 * scatter * (shares**2).sum(axis=0), 0.0)
