"""Expectation propagation for cells with a mixture prior, on top of the mixed model (Minka 2001).

Each cell's prior is stood in for by a normal "site", which is tuned until it has the same effect as
the true prior. Given the sites the model is normal, so the engine gives its posterior.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import TINY, Bools, Floats
from molarstats.fusion.base import Settings
from molarstats.fusion.mixture import Mixture
from molarstats.fusion.tally import Tally
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.equations import Reduced
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Marginal, Objective
from molarstats.hierarchy.posterior import mode_scores
from molarstats.linalg.roots import apply

_RATE = 0.8  # the share of a step that a site takes, until it swings
_PSEUDO_COUNT_DECAY = 0.4  # where the data cannot tell scales apart, the smaller is likelier
_PATIENCE = 15  # sweeps before the groups that will not converge get cautious sites
_TOLERANCE = 5e-3  # in posterior standard deviations


@dataclass(frozen=True)
class Sites:
    """Means and variances (M, q) of the normals that stand in for the priors."""

    mean: Floats
    variance: Floats

    def moved_toward(self, other: "Sites", rate: Floats | float = _RATE) -> "Sites":
        """Take a damped step: geometric in the variance, which ranges over many decades."""
        variance = self.variance * (other.variance / self.variance.clip(1e-150)) ** rate
        theirs = rate * self.variance
        share = theirs / np.maximum((1 - rate) * other.variance + theirs, TINY)
        return Sites(self.mean + share * (other.mean - self.mean), variance)


@dataclass(frozen=True)
class Posterior:
    """The normal posterior under given `sites`, for the q varying terms."""

    at: Marginal
    sites: Sites

    @classmethod
    def given(cls, reduced: Reduced, covariance: Floats, sites: Sites) -> "Posterior":
        table = reduced.table.copy(order="K")
        target = reduced.directions.shape[1] - len(reduced.within)
        table[:, :, target] -= apply(table[:, :, : reduced.n_varying], sites.mean)
        shifted = replace(reduced, table=table)
        return cls(Marginal.at(shifted, Objective(), covariance, sites.variance), sites)

    @cached_property
    def score(self) -> Floats:
        """The gradient (M, q) of the marginal likelihood in a group's prior mean."""
        return mode_scores(self.at)

    @property
    def cells(self) -> Floats:
        return self.sites.mean + self.sites.variance * self.score

    @property
    def deviations(self) -> Floats:
        """The cells and the random effects together: (M, q)."""
        return self.cells + self.score @ self.at.covariance

    @cached_property
    def cavity(self) -> tuple[Floats, Floats]:
        """What all but its own site says of each cell: a mean and a precision (M, q)."""
        information = self.at.cell_information
        shift = self.score / np.where(information > 0, information, np.inf)
        left = np.maximum(1 - self.sites.variance * information, 1e-14)
        return (self.sites.mean + shift) * (information > 0), information / left


@dataclass(frozen=True)
class Sweep:
    """A normal `posterior`, and each cell's moments (M, q) under its true prior."""

    posterior: Posterior
    mean: Floats
    variance: Floats

    @classmethod
    def of(cls, posterior: Posterior, mixture: Mixture, df: Floats) -> "Sweep":
        return cls(posterior, *mixture.posterior(*posterior.cavity, df))

    @property
    def gap(self) -> Floats:
        """How far (M, q) the sites are from giving each cell its mean, in standard deviations."""
        precision = self.posterior.cavity[1].clip(TINY)
        least = 1 / (len(self.mean) * precision)  # the shared value's own error
        return (self.mean - self.posterior.cells) / np.sqrt(self.variance + least)

    def matching(self, cautious: Bools | bool = False) -> Sites:
        """Find the sites that give each cell its mean and, as far as is stable, its variance.

        A cell torn between zero and a large value would need a negative site variance. It gets a
        wide one, and still the right mean. Two such cells on collinear columns can chase each
        other for ever, so `cautious` groups (M, 1) get sites centred at zero, which match the mean
        alone.
        """
        cavity_mean, cavity = self.posterior.cavity
        mean = self.mean
        variance = np.maximum(self.variance, 1e-150)
        site_variance = 1 / np.maximum(1 / variance - cavity, 0.5 / (mean**2 + variance))
        site_mean = mean + site_variance * cavity * (mean - cavity_mean)
        if np.any(cautious):
            score = cavity * cavity_mean
            shrunk = np.divide(mean, score, out=variance.copy(), where=np.abs(score) > 1e-100)
            centred = np.maximum(shrunk, 1e-150) / np.maximum(1 - cavity * shrunk, 1e-14)
            return Sites(site_mean * ~cautious, np.where(cautious, centred, site_variance))
        return Sites(site_mean, site_variance)


def estimate_mixture(
    groups: Groups, reduced: Reduced, covariance: Floats, outlying: Floats
) -> tuple[Mixture, Sites]:
    """Alternate sweeps with EM for the weights, from the default's `outlying` deviations (M, q).

    A few sweeps do. The mixture is then fixed, so that the sites can converge.
    """
    slopes = ~is_level(groups.fits)[reduced.varying]
    effects = reduced.table[:, :, : reduced.n_varying]
    information = np.einsum("gij,gij->gj", effects, effects) * slopes
    teaches = slopes & ~groups.fits.separated[:, None]  # separation gives a bound, not a size
    # No site starts at zero, from which a geometric step could not move it.
    least = information.any(axis=0) / information.sum(axis=0).clip(TINY)
    sites = Sites(np.zeros_like(outlying), outlying**2 + least)
    posterior = Posterior.given(reduced, covariance, sites)
    mean, precision = posterior.cavity
    mixture = Mixture.spanning(mean * teaches, information, precision * slopes)
    counts = _PSEUDO_COUNT_DECAY ** np.arange(mixture.weights.shape[1])
    for _ in range(4 * slopes.any()):
        mean, precision = posterior.cavity
        tally = Tally.of(mean, precision * teaches, groups.tail_df)
        mixture = mixture.refitted(tally, counts, steps=45)
        sites = sites.moved_toward(Sweep.of(posterior, mixture, groups.tail_df).matching())
        posterior = Posterior.given(reduced, covariance, sites)
    return mixture, sites


def propagate(
    reduced: Reduced,
    covariance: Floats,
    mixture: Mixture,
    sites: Sites,
    df: Floats,
    cautious: Bools,
    settings: Settings,
) -> tuple[Sweep, Bools, bool]:
    """Sweep until the sites stay, damping those that swing. Also gives the `cautious` groups."""
    rate = np.full(sites.mean.shape, _RATE)
    last_gap = np.zeros(sites.mean.shape)
    cautious = cautious.copy()
    for count in range(1, 5 * settings.maxiter + 1):
        sweep = Sweep.of(Posterior.given(reduced, covariance, sites), mixture, df)
        gap = sweep.gap
        worst = np.abs(gap).max(axis=1, initial=0.0, keepdims=True)
        if worst.max() < _TOLERANCE:
            return sweep, cautious, True
        if count % _PATIENCE == 0:
            cautious |= worst > worst.max() / 3
        swings = (gap * last_gap < 0) & (np.abs(gap) > np.abs(last_gap) / 2)
        rate = np.clip(rate * np.where(swings, 0.6, 1.05), 0.02, _RATE)
        sites = sites.moved_toward(sweep.matching(cautious), rate)
        last_gap = gap
    return sweep, cautious, False
