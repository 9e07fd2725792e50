"""Expectation propagation for a shared vector plus deviations, all groups at once.

Group m has target = columns @ (shared + deviation) + unit noise. A deviation is the sum of a
correlated normal part and independent cells. Each cell's prior is stood in for by a normal "site",
which is tuned until it has the same effect as the true prior.
"""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.fusion.base import Covariance, add_diagonal
from molarstats.linalg.roots import (
    apply,
    batched_roots,
    column_norms,
    invert_triangular,
    stacked_root,
)
from molarstats.linalg.solve import solve_roots


@dataclass(frozen=True)
class Sites:
    """Means and variances (M, d) of the normals that stand in for the priors."""

    mean: Floats
    variance: Floats

    def moved_toward(self, other: "Sites", rate: Floats) -> "Sites":
        """Take a damped step: geometric in the variance, which ranges over many decades."""
        variance = self.variance ** (1 - rate) * other.variance**rate
        mine, theirs = (1 - rate) * other.variance, rate * self.variance
        share = theirs / np.maximum(mine + theirs, 1e-300)
        return Sites(self.mean + share * (other.mean - self.mean), variance)


@dataclass(frozen=True)
class Posterior:
    """The normal posterior under given sites.

    Attributes
    ----------
    shared, shared_inverse : (d,) and (d, d)
        The latter times its transpose is the covariance.
    cells, score : (M, d)
        The cells' means, and the gradient of the marginal likelihood in a group's prior mean.
    cavity_mean, cavity_precision : (M, d)
        What everything but its own site says about each cell.
    whitened, explained : (M, d, d)
        Roots of the information on a group's prior mean, and of what the shared vector takes of it.
    misfit, effective_terms : float
        The residual sum of squares at the mean, and the degrees of freedom spent.
    """

    shared: Floats
    shared_inverse: Floats
    cells: Floats
    score: Floats
    cavity_mean: Floats
    cavity_precision: Floats
    whitened: Floats
    explained: Floats
    misfit: float
    effective_terms: float

    def information_along(self, directions: Floats) -> Floats:
        """The restricted information (M, q, q) on moving a group along `directions` (d, q)."""
        total, taken = self.whitened @ directions, self.explained @ directions
        return total.swapaxes(1, 2) @ total - taken.swapaxes(1, 2) @ taken

    def covariance(self, sites: Sites, correlated: Floats) -> Covariance:
        prior = add_diagonal(
            np.tile(correlated @ correlated.T, (len(self.cells), 1, 1)), sites.variance
        )
        loading = add_diagonal(-prior @ (self.whitened.swapaxes(1, 2) @ self.whitened), 1.0)
        gain = prior @ self.whitened.swapaxes(1, 2)
        own = prior - gain @ gain.swapaxes(1, 2)
        return Covariance(self.shared_inverse @ self.shared_inverse.T, loading, own)


def posterior_given(
    columns: Floats, target: Floats, sites: Sites, correlated: Floats, prior: Floats | None
) -> Posterior:
    """Combine data and sites. `correlated` (d, q) is a root of the normal part's covariance.

    `prior` (d, d + 1) holds extra equations for the shared vector; None holds it at zero.
    """
    n_terms = target.shape[1]
    parts = [columns * np.sqrt(sites.variance)[:, None, :], columns @ correlated]
    parts.append(np.broadcast_to(np.eye(n_terms), columns.shape))
    whiten = invert_triangular(batched_roots(np.concatenate(parts, axis=2).swapaxes(1, 2)))
    del parts
    whitened = whiten.swapaxes(1, 2) @ columns
    residual = apply(whiten.swapaxes(1, 2), target - apply(columns, sites.mean))
    shared, inverse = np.zeros(n_terms), np.zeros((n_terms, n_terms))
    if prior is not None:
        root = stacked_root(np.concatenate([whitened, residual[:, :, None]], axis=2))
        root = stacked_root(np.vstack([root, prior])) if prior.any() else root
        together = solve_roots(root[None])
        shared, inverse = together.params[0], together.inverse[0]
        residual = residual - apply(whitened, shared)
    # The shared vector is uncertain too, so less is known about each deviation.
    leverage = whitened @ inverse
    explained = leverage.swapaxes(1, 2) @ whitened
    total = column_norms(whitened) ** 2
    precision = total - column_norms(explained) ** 2
    precision[precision <= 1e-10 * total] = 0.0
    score = np.einsum("gij,gi->gj", whitened, residual)
    spent = sites.variance * precision
    spent_together = np.sum((whitened @ correlated) ** 2) - np.sum((explained @ correlated) ** 2)
    return Posterior(
        shared,
        inverse,
        sites.mean + sites.variance * score,
        score,
        np.where(precision > 0, sites.mean + score / np.where(precision > 0, precision, 1.0), 0.0),
        precision / np.maximum(1 - spent, 1e-14),
        whitened,
        explained,
        float(np.sum(apply(whiten, residual) ** 2)),
        float(spent.sum() + spent_together + np.vdot(leverage, leverage)),
    )


def matching_sites(posterior: Posterior, mean: Floats, variance: Floats, cautious: Bools) -> Sites:
    """Find the sites that give each cell this mean and, as far as is stable, this variance.

    A cell torn between zero and a large value would need a negative site variance. It gets a wide
    one, and still the right mean. Two such cells on collinear columns can chase each other for
    ever, so `cautious` groups (M,) get sites centred at zero, which match the mean alone.
    """
    cavity = posterior.cavity_precision
    variance = np.maximum(variance, 1e-150)
    site_variance = 1 / np.maximum(1 / variance - cavity, 0.5 / (mean**2 + variance))
    site_mean = mean + site_variance * cavity * (mean - posterior.cavity_mean)
    if cautious.any():
        pull = cavity * posterior.cavity_mean
        shrunk = np.where(np.abs(pull) > 1e-100, mean / np.where(pull == 0, 1.0, pull), variance)
        centred = np.maximum(shrunk, 1e-150) / np.maximum(1 - cavity * shrunk, 1e-14)
        site_variance[cautious], site_mean[cautious] = centred[cautious], 0.0
    return Sites(site_mean, site_variance)
