"""Let a group's level follow its means of the columns (Mundlak 1978).

Groups with more of something often differ by other than its slope within a group says. The means
enter only as far as the group-level terms do not explain them, so those keep their meaning.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from molarstats.arrays import NEGLIGIBLE, Floats
from molarstats.hierarchy.groups import column_means
from molarstats.hierarchy.model import Fit
from molarstats.hierarchy.optimizer import OptimizerSettings

_GROUPS_FOR_A_MEAN = 10  # with fewer, a regression of the levels on their means is mostly luck


def with_column_means(fit: Fit, control: OptimizerSettings) -> Fit:
    """Add the means if Wald's test of them, which is Hausman's (1978), rejects at 1%."""
    groups = fit.groups
    fits = groups.fits
    # A GLM's working weights, or a survey's covariance, would leak the responses into the means.
    is_plain = fits.has_likelihood and not (fits.is_discrete or fits.may_be_noisier)
    if fits.intercept is None or groups.shared_precision or not is_plain:
        return fit
    found = _combinations(fits.root @ groups.coordinates.basis, fits.intercept)
    count = found.shape[1]
    if not 0 < _GROUPS_FOR_A_MEAN * count <= fits.n_groups:
        return fit
    groups = replace(groups, moderators=found, start=np.append(groups.start, np.zeros(count)))
    wider = Fit.of(groups, replace(fit.model, estimated=None), control, fit.covariance)
    slopes = wider.at.step[-count:]
    root = wider.at.shared_root[-count:]
    wald = slopes @ np.linalg.lstsq(root @ root.T, slopes, rcond=None)[0] / wider.at.scale
    return wider if special.chdtrc(count, wald) < 0.01 else fit


def _combinations(columns: Floats, level: int) -> Floats:
    """Combinations (d, e) of the means that vary between groups, beyond the group-level terms."""
    means = column_means(columns, level)
    within = columns - columns[:, :, [level]] * means[:, None]
    is_constant = (within**2).sum(axis=(0, 1)) <= NEGLIGIBLE**2 * (columns**2).sum(axis=(0, 1))
    change = np.eye(len(is_constant))[:, ~is_constant]
    change[is_constant] = -np.linalg.lstsq(
        means[:, is_constant], means[:, ~is_constant], rcond=None
    )[0]
    _, values, directions = np.linalg.svd(means @ change / np.sqrt(len(means)), full_matrices=False)
    return change @ (directions[values > NEGLIGIBLE] / values[values > NEGLIGIBLE, None]).T
