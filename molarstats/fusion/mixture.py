"""A prior for deviations: a point mass at zero and zero-mean normals on a geometric grid.

Each cell is seen through one normal measurement, given as a mean and a precision (0 for none).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from molarstats.arrays import Bools, Floats

_GRID_RATIO = 2.0
_MOST_SCALES = 12
_CLEARLY = 4.0  # errors by which a measured deviation may exceed the true one
_FINEST = 0.7  # the smallest scale, in standard errors over the fourth root of the group count


@dataclass(frozen=True)
class Mixture:
    """Variances and weights (d, J) of each term's components; the first has variance zero."""

    variances: Floats
    weights: Floats

    @classmethod
    def spanning(cls, mean: Floats, precision: Floats, actual: Floats | None = None) -> "Mixture":
        """Start with scales from what all groups together could just show, to the largest seen.

        They are in units of each term's typical error, which is zero if no cell measures it.
        `actual` is the precision of `mean`, if that is less than it could become.
        """
        units = _typical_errors(precision)
        # A cell that is barely measured can seem huge by chance, so it counts by its score.
        actual = precision if actual is None else actual
        scores, errors = np.abs(mean) * np.sqrt(actual), 1 / np.sqrt(actual.clip(1e-300))
        sizes = np.maximum(scores * _typical_errors(actual), (scores - _CLEARLY) * errors)
        largest = 2 * (sizes.max(axis=0) / units.clip(1e-100) * (units > 0)).max(initial=1.0)
        smallest = _FINEST / len(mean) ** 0.25
        steps = np.ceil(np.log(largest / smallest) / np.log(_GRID_RATIO))
        scales = np.geomspace(smallest, largest, int(min(steps + 1, _MOST_SCALES)))
        weights = np.append(0.5, np.full(len(scales), 0.5 / len(scales)))
        variances = np.outer(units, np.append(0.0, scales)) ** 2
        return cls(variances, np.tile(weights, (len(units), 1)))

    def likelihoods(self, mean: Floats, precision: Floats, df: Floats | None = None) -> Floats:
        """Each component's likelihood (d, M, J) for cells (M, d), up to a factor per cell.

        With `df` (M,), the measurements' errors have t distributions.
        """
        exponent = self._deviances(mean, precision, df)
        exponent -= exponent.min(axis=2, keepdims=True)
        return np.exp(-0.5 * np.minimum(exponent, 1200.0))

    def deviance(self, mean: Floats, precision: Floats) -> float:
        """The sum of the cells' `cell_deviance`, over the mixture."""
        terms = -0.5 * self._deviances(mean, precision, None)
        return float(-2 * special.logsumexp(terms, axis=2, b=self.weights[:, None]).sum())

    def _deviances(self, mean: Floats, precision: Floats, df: Floats | None) -> Floats:
        inflation = 1 + precision.T[:, :, None] * self.variances[:, None, :]
        squares = (mean**2 * precision).T[:, :, None]
        return cell_deviance(squares, inflation, None if df is None else df[:, None])

    def refitted(
        self,
        likelihoods: Floats,
        counted: Bools,
        steps: int,
        pooling: float,
        pseudo_counts: Floats | float,
    ) -> "Mixture":
        """Take EM steps on the `counted` cells (M, d).

        Each term's weights lean on common ones, worth `pooling` groups.
        """
        weights = self.weights
        for _ in range(steps):
            marginal = likelihoods @ weights[:, :, None]
            counts = (
                weights * ((counted.T[:, :, None] / marginal).swapaxes(1, 2) @ likelihoods)[:, 0]
            )
            common = counts.sum(axis=0) + pseudo_counts
            weights = counts + pooling * common / common.sum()
            weights /= weights.sum(axis=1, keepdims=True)
        return Mixture(self.variances, weights)

    def posterior(
        self, likelihoods: Floats, mean: Floats, precision: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Each cell's posterior mean, variance, and probability of not being zero: (M, d)."""
        probability = likelihoods * self.weights[:, None, :]
        probability /= probability.sum(axis=2, keepdims=True)
        variances = self.variances[:, None, :]
        variances = variances / (1 + precision.T[:, :, None] * variances)
        average = np.einsum("kmj,kmj->km", probability, variances)
        variances -= average[:, :, None]
        spread = np.einsum("kmj,kmj,kmj->km", probability, variances, variances)
        pull = precision * mean
        return pull * average.T, average.T + pull**2 * spread.T, probability[:, :, 1:].sum(axis=2).T


def cell_deviance(squares: Floats, inflation: Floats, df: Floats | None) -> Floats:
    """Minus twice the log density of a squared score whose variance is `inflation` times its noise.

    A small group hardly knows its noise, so one odd row there is no proof: with `df` the density
    is a t's, whose degrees of freedom grow as the noise's share of the variance falls.
    """
    if df is None:
        return np.log(inflation) + squares / inflation
    df = df * inflation**2
    return np.log(inflation) + (df + 1) * np.log1p(squares / (inflation * df))


def _typical_errors(precision: Floats) -> Floats:
    """Each term's geometric mean error (d,); zero if no cell measures it."""
    is_measured = precision > 0
    logs = np.log(np.where(is_measured, precision, 1.0)).sum(axis=0)
    return np.exp(-logs / (2 * is_measured.sum(axis=0).clip(1))) * is_measured.any(axis=0)
