"""Learn the prior of `adaptive`: the normal part's covariance, and the mixture on top of it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from molarstats.arrays import TINY, Bools, Floats
from molarstats.fusion import normal
from molarstats.fusion.adaptive.propagation import Posterior, Sites, Sweep
from molarstats.fusion.mixture import Mixture
from molarstats.fusion.molar.search import PRICE_OF_A_PARAMETER, Search, has_few_rows
from molarstats.fusion.tally import Tally
from molarstats.hierarchy.dispersions import moderated_variances
from molarstats.hierarchy.equations import Reduced
from molarstats.linalg.solve import RANK_TOLERANCE

_SWEEPS = 6  # in which the mixture is learned; it is then fixed, so that the sites can settle
_EM_STEPS = 30
_STILL = 0.02  # in errors: once the cells move less, further sweeps would teach nothing new
_PSEUDO_COUNT_DECAY = 0.4  # where the data cannot tell scales apart, the smaller is likelier
_NEGLIGIBLE_SHARE = 0.01
_MANY_SLOPES = 8


@dataclass(frozen=True)
class Prior:
    """The `covariance` (q, q) of the normal part, and the cells' `mixture`."""

    covariance: Floats
    mixture: Mixture


@dataclass(frozen=True)
class Learned:
    """A prior, the sites that go with it, and the `posterior` that they were moved from."""

    prior: Prior
    sites: Sites
    posterior: Posterior

    @property
    def deviance(self) -> float:
        return self.posterior.deviance_under(self.prior.mixture)


def learn(search: Search, reduced: Reduced, is_open: bool) -> Learned:
    """Average the default method's two fits by their Akaike weights, then fit the mixture.

    `is_open` leaves it to the data whether slopes vary normally at all.
    """
    fits, varying = search.spread.groups.fits, reduced.varying
    slopes = ~normal.is_level(fits)[varying]
    share, block = special.expit(search.lead / 2), np.ix_(varying, varying)
    wide = search.spread.covariance[block] * search.spread.at.scale
    level = np.diag(np.diag(wide) * ~slopes)
    if share < _NEGLIGIBLE_SHARE:
        return _with_mixture(search, reduced, level, 0.0)
    covariance = level + share * (_evened(search, wide, slopes) - level)
    found = _with_mixture(search, reduced, covariance, 0.0)
    if not is_open or slopes.sum() < _MANY_SLOPES or not has_few_rows(fits):
        return found
    # Such own fits hide a few large deviations among many terms, and the normal part swallows them.
    sparse = _with_mixture(search, reduced, level, np.diag(wide) * slopes)
    spent = share * (np.count_nonzero(np.diag(wide)[slopes]) + search.spread.correlations_spent())
    return sparse if sparse.deviance < found.deviance + PRICE_OF_A_PARAMETER * spent else found


def _with_mixture(
    search: Search, reduced: Reduced, covariance: Floats, widths: Floats | float
) -> Learned:
    """Fit the mixture on top of a normal part, from sites as wide as `widths` (q,)."""
    best, groups, varying = search.chosen, search.spread.groups, reduced.varying
    slopes = ~normal.is_level(groups.fits)[varying]
    effects = reduced.table[:, :, : reduced.n_varying]
    information = np.einsum("gij,gij->gj", effects, effects) * slopes
    freed = (best.deviations**2 * best.at.reduced.pattern.free)[:, varying]
    teaches = slopes & ~groups.fits.separated[:, None]  # separation gives a bound, not a size
    # No site starts at zero, from which a geometric step could not move it.
    least = information.any(axis=0) / information.sum(axis=0).clip(TINY)
    sites, mixture = Sites(np.zeros_like(freed), freed + least + widths), None
    last = np.inf
    for left in range(_SWEEPS if slopes.any() else 1, 0, -1):
        posterior = Posterior.given(reduced, covariance, sites)
        mean, precision = posterior.cavity
        mixture = mixture or Mixture.spanning(mean * teaches, information, precision * slopes)
        counts = _PSEUDO_COUNT_DECAY ** np.arange(mixture.weights.shape[1])
        tally = Tally.of(mean, precision * teaches, groups.tail_df)
        scores = mean * np.sqrt(precision) * slopes
        is_still, last = np.mean((scores - last) ** 2) < _STILL**2, scores
        mixture = mixture.refitted(tally, _EM_STEPS * (left if is_still else 1), counts)
        matching = Sweep.of(posterior, mixture, groups.tail_df).matching()
        sites = matching if is_still else sites.moved_toward(matching)
        if is_still:
            break
    assert mixture is not None
    return Learned(Prior(covariance, mixture), sites, posterior)


def _evened(search: Search, covariance: Floats, slopes: Bools) -> Floats:
    """Let the slopes' variances lean on each other, as far as they look alike.

    Each is measured by how widely its cells scatter, relative to their noise.
    """
    fit = search.spread
    at, place = fit.at, fit.model.normal[fit.groups.coordinates.varying]
    information, scores = at.cell_information, at.scores[:, :, 0]
    total = information.sum(axis=0)
    used = slopes[place] & (total > RANK_TOLERANCE * at.own_information.sum(axis=0))
    if used.sum() < 3:
        return covariance
    information, scores, total = information[:, used], scores[:, used], total[used]
    spread = 1 / (information * (information / total)).sum(axis=0)  # noise plus its own variance
    noise = np.maximum(spread - _unique(at.covariance)[used], 1e-12 * spread)
    df = total * spread
    ratios = spread * (scores**2).sum(axis=0) / (total * at.scale) / noise
    if not ratios.any():  # the response is constant
        return covariance
    evened = moderated_variances(ratios * df / ratios.mean(), df)[0] * ratios.mean()
    change = np.zeros(len(slopes))
    change[np.flatnonzero(place)[used]] = (np.maximum(evened, 1) * noise - spread) * at.scale
    variances = np.diag(covariance)
    # A term that is hardly measured has vast noise, and a share of that would outdo all others.
    change = np.minimum(change, variances[slopes].max() - variances * slopes)
    wanted = np.maximum(variances + change, 0.0)
    factors = np.sqrt(np.minimum(wanted / variances.clip(TINY), 1.0))
    return covariance * np.outer(factors, factors) + np.diag(np.maximum(change, 0.0))


def _unique(covariance: Floats) -> Floats:
    """Each term's variance (q,) given all the others."""
    sizes = np.sqrt(np.diag(covariance))
    units = np.where(sizes > 0, sizes, 1.0)
    correlation = covariance / np.outer(units, units) + 1e-9 * np.eye(len(sizes))
    return sizes**2 / np.diag(np.linalg.inv(correlation)) / (1 + 1e-9)
