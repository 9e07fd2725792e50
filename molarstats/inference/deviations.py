"""Each group's estimate against the other groups', and false discovery rates over many of them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from molarstats.arrays import TINY, Bools, Floats
from molarstats.deferred import sm_multitest, stats
from molarstats.fusion.median import weighted_median
from molarstats.linalg.roots import column_norms, row_squares

_OUTLYING = 3.5  # standard errors, beyond which an estimate is no guide to the others
FAR = 2 * special.ndtr(-_OUTLYING)


@dataclass(frozen=True)
class Estimates:
    """One term in n groups: its `value`, `variance` and `df` (n,), and the `design` (n, p)."""

    value: Floats
    variance: Floats
    df: Floats
    design: Floats

    def known(self) -> "tuple[Bools, Estimates]":
        """Which groups have a value, and those groups alone."""
        groups = np.isfinite(self.value)
        return groups, Estimates(*(part[groups] for part in vars(self).values()))

    def from_median(self) -> Floats:
        """Residuals (n,) of the median regression, by reweighted least squares if p > 1."""
        errors = np.sqrt(self.variance + np.median(self.variance))
        residual = self.value - weighted_median(self.value[:, None], 1 / errors[:, None])
        for _ in range(30 * (self.design.shape[1] > 1)):
            root = 1 / np.sqrt(errors * (np.abs(residual) + 0.01 * errors))
            basis = orthonormal(self.design * root[:, None])
            residual = residual - basis @ ((residual * root) @ basis) / root
        return residual

    def from_others(self, weights: Floats, trust: Floats) -> Floats:
        """Deleted residuals of a regression with weights `weights` times `trust` (n,).

        Returns (3, n): the residuals, their sampling variances, and what a unit of variance
        between groups adds to those. A group without trusted peers is held against all its
        peers, and one without any gets NaN.
        """
        everyone, room = self._deleted(weights)
        trusted, trusted_room = self._deleted(weights * trust.clip(1e-9))
        found = np.where(trusted_room > 1e-6 * room, trusted, everyone)
        return np.where(room > 1e-11, found, np.nan)

    def _deleted(self, weights: Floats) -> tuple[Floats, Floats]:
        """As `from_others`, and one less the leverages: r / (1 - h), with r = (I - H) value."""
        root = np.sqrt(weights)
        basis = orthonormal(self.design * root[:, None])
        leverage = row_squares(basis)
        room = (1 - leverage).clip(1e-16)
        found = [(self.value - basis @ ((self.value * root) @ basis) / root) / room]
        for variance in (self.variance, np.ones(len(root))):
            meat = basis.T @ (basis * (weights * variance)[:, None])
            of_fit = ((basis @ meat) * basis).sum(axis=1) / weights
            found.append(variance + (of_fit - leverage**2 * variance).clip(0) / room**2)
        return np.array(found), room


def orthonormal(design: Floats) -> Floats:
    """Orthonormal columns (n, rank) that span those of `design` (n, p), whatever their units."""
    left, values, _ = np.linalg.svd(design / column_norms(design).clip(TINY), full_matrices=False)
    return left[:, values > 1e-10]


def against_others(term: Estimates, moderated: Floats) -> Floats:
    """Compare each estimate with the precision-weighted mean of the others near the median.

    On four degrees of freedom or fewer a precision has no finite variance, and the mean would rest
    on whichever is largest by chance. Such a group counts by its `moderated` variance (n,).

    Returns (3, n): differences, their standard errors, and p-values.
    """
    is_near = 2 * special.stdtr(term.df, -np.abs(term.from_median()) / np.sqrt(term.variance)) > FAR
    peers = replace(term, variance=np.where(term.df > 4, term.variance, moderated))
    difference, variance, _ = peers.from_others(1 / peers.variance.clip(TINY), 1.0 * is_near)
    error = np.sqrt(term.variance + (variance - peers.variance))
    return np.array([difference, error, 2 * special.stdtr(term.df, -np.abs(difference) / error)])


def skewed_pvalues(scores: Floats, skewness: Floats) -> Floats:
    """Twice the tail beyond standard `scores`, in a gamma law of that skewness (Pearson III).

    A few events have a long upper tail, which a normal law would take for outliers.
    """
    return np.minimum(2 * stats.pearson3.sf(np.abs(scores), np.sign(scores) * skewness), 1.0)


def qvalues(pvalues: Floats) -> Floats:
    """Benjamini and Hochberg's (1995) adjustment, over all entries that are not NaN."""
    adjusted = np.full(pvalues.shape, np.nan)
    if (tested := np.isfinite(pvalues)).any():
        adjusted[tested] = sm_multitest.multipletests(pvalues[tested], method="fdr_bh")[1]
    return adjusted


def qvalues_by_term(pvalues: Floats) -> Floats:
    """The least rate q at which Benjamini and Bogomolov's (2014) rule rejects each cell (M, k).

    It selects r of the k terms at the rate q by their least adjusted p-values, and then cells
    within each of those at the rate q r / k.
    """
    within = np.apply_along_axis(qvalues, 0, pvalues)
    of_terms = qvalues(np.fmin.reduce(within))
    of_terms = np.sort(of_terms[np.isfinite(of_terms)])
    least = np.full(pvalues.shape, np.nan)
    for n_selected, rate in enumerate(of_terms, start=1):
        least = np.fmin(least, np.maximum(rate, within * len(of_terms) / n_selected))
    return least
