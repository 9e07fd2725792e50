"""Expectation propagation for cells with a mixture prior, on top of the normal model.

Each cell's prior is stood in for by a normal "site", which is tuned until it has the same effect as
the true prior. Given the sites the model is normal, so the engine gives its posterior.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import TINY, Bools, Floats
from molarstats.fusion.mixture import Mixture, cell_deviance
from molarstats.hierarchy.equations import Reduced
from molarstats.hierarchy.marginal import Marginal, Objective
from molarstats.linalg.roots import apply

_RATE = 0.8  # the share of a step that a site takes, until it swings
_SLOWER, _FASTER, _SLOWEST = 0.6, 1.05, 0.02  # on that share, as a site swings or not
_TOLERANCE = 5e-3  # in posterior standard deviations
_PATIENCE = 15  # sweeps before the groups that will not settle get cautious sites


@dataclass(frozen=True)
class Sites:
    """Means and variances (M, q) of the normals that stand in for the priors."""

    mean: Floats
    variance: Floats

    def moved_toward(self, other: "Sites", rate: Floats | float = _RATE) -> "Sites":
        """Take a damped step: geometric in the variance, which ranges over many decades."""
        variance = self.variance * (other.variance / self.variance.clip(1e-150)) ** rate
        mine, theirs = (1 - rate) * other.variance, rate * self.variance
        share = theirs / np.maximum(mine + theirs, TINY)
        return Sites(self.mean + share * (other.mean - self.mean), variance)


@dataclass(frozen=True)
class Posterior:
    """The normal posterior under given `sites`, for the q varying terms."""

    at: Marginal
    sites: Sites

    @classmethod
    def given(cls, reduced: Reduced, covariance: Floats, sites: Sites) -> "Posterior":
        q, table = reduced.n_varying, reduced.table.copy(order="K")
        target = reduced.directions.shape[1] - len(reduced.within)
        table[:, :, target] -= apply(table[:, :, :q], sites.mean)
        return cls(
            Marginal.at(replace(reduced, table=table), Objective(), covariance, sites.variance),
            sites,
        )

    @cached_property
    def score(self) -> Floats:
        """The gradient (M, q) of the marginal likelihood in a group's prior mean."""
        return self.at.scores[:, :, 0] - self.at.scores[:, :, 1:].sum(axis=2)

    @property
    def cells(self) -> Floats:
        return self.sites.mean + self.sites.variance * self.score

    @property
    def deviations(self) -> Floats:
        """The cells and the normal part together: (M, q)."""
        return self.cells + self.score @ self.at.covariance

    @cached_property
    def cavity(self) -> tuple[Floats, Floats]:
        """What all but its own site says of each cell: a mean and a precision (M, q)."""
        information = self.at.cell_information
        shift = self.score / np.where(information > 0, information, np.inf)
        left = np.maximum(1 - self.sites.variance * information, 1e-14)
        return (self.sites.mean + shift) * (information > 0), information / left

    def deviance_under(self, mixture: Mixture) -> float:
        """Minus twice the log marginal likelihood, with the true prior in place of each site."""
        mean, precision = self.cavity
        inflation = 1 + precision * self.sites.variance
        of_sites = cell_deviance((mean - self.sites.mean) ** 2 * precision, inflation, None)
        return self.at.deviance + mixture.deviance(mean, precision) - float(of_sites.sum())


@dataclass(frozen=True)
class Sweep:
    """A normal `posterior`, and each cell's moments (M, q) under its true prior."""

    posterior: Posterior
    cavity_mean: Floats
    cavity_precision: Floats
    mean: Floats
    variance: Floats
    probability: Floats

    @classmethod
    def of(cls, posterior: Posterior, mixture: Mixture, df: Floats) -> "Sweep":
        cavity = posterior.cavity
        return cls(posterior, *cavity, *mixture.posterior(*cavity, df))

    @property
    def gap(self) -> Floats:
        """How far (M, q) the sites are from giving each cell its mean, in standard deviations."""
        n_groups = len(self.mean)
        least = 1 / (n_groups * self.cavity_precision.clip(TINY))  # the shared value's own error
        return (self.mean - self.posterior.cells) / np.sqrt(self.variance + least)

    def matching(self, cautious: Bools | None = None) -> Sites:
        """Find the sites that give each cell its mean and, as far as is stable, its variance.

        A cell torn between zero and a large value would need a negative site variance. It gets a
        wide one, and still the right mean. Two such cells on collinear columns can chase each
        other for ever, so `cautious` groups (M,) get sites centred at zero, which match the mean
        alone.
        """
        cavity, mean = self.cavity_precision, self.mean
        variance = np.maximum(self.variance, 1e-150)
        site_variance = 1 / np.maximum(1 / variance - cavity, 0.5 / (mean**2 + variance))
        site_mean = mean + site_variance * cavity * (mean - self.cavity_mean)
        if cautious is not None and cautious.any():
            pull = cavity * self.cavity_mean
            shrunk = np.where(
                np.abs(pull) > 1e-100, mean / np.where(pull == 0, 1.0, pull), variance
            )
            centred = np.maximum(shrunk, 1e-150) / np.maximum(1 - cavity * shrunk, 1e-14)
            site_variance[cautious], site_mean[cautious] = centred[cautious], 0.0
        return Sites(site_mean, site_variance)


def settle(
    reduced: Reduced,
    covariance: Floats,
    mixture: Mixture,
    sites: Sites,
    df: Floats,
    cautious: Bools,
    most_sweeps: int,
) -> tuple[Sweep, Bools, bool]:
    """Sweep until the sites stay. Returns the last sweep, the cautious groups, and whether so."""
    rate, last_gap = np.full(sites.mean.shape, _RATE), np.zeros(sites.mean.shape)
    for count in range(1, most_sweeps + 1):
        posterior = Posterior.given(reduced, covariance, sites)
        sweep = Sweep.of(posterior, mixture, df)
        gap = sweep.gap
        worst = np.abs(gap).max(axis=1, initial=0.0)
        if worst.max() < _TOLERANCE:
            return sweep, cautious, True
        swings = (gap * last_gap < 0) & (np.abs(gap) > np.abs(last_gap) / 2)
        rate = np.clip(rate * np.where(swings, _SLOWER, _FASTER), _SLOWEST, _RATE)
        if count % _PATIENCE == 0:
            cautious = cautious | (worst > worst.max() / 3)
        sites, last_gap = sites.moved_toward(sweep.matching(cautious), rate), gap
    return sweep, cautious, False
