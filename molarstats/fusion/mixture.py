"""A prior for deviations: a point mass at zero and zero-mean normals whose scales double.

This is Stephens' (2017). Each cell is seen through one normal measurement, given as a mean and a
precision (0 for none).
"""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import VALUES_IN_CACHE, Floats
from molarstats.fusion.tally import Tally

MOST_SCALES = 12
_POOLING = 50.0  # in groups: how firmly a term's weights shrink toward those of all terms
_FINEST = 0.7  # the smallest scale, in standard errors over the fourth root of the group count
_PSEUDO_COUNT = 0.3  # in errors, no scale is ever ruled out: with few cells, none can be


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
        typical = units if actual is None else _typical_errors(actual)
        sizes = np.abs(mean) * np.sqrt(precision if actual is None else actual) * typical
        largest = 2 * (sizes.max(axis=0) / units.clip(1e-100) * (units > 0)).max(initial=1.0)
        smallest = _FINEST / len(mean) ** 0.25
        steps = np.ceil(np.log(largest / smallest) / np.log(2))
        scales = np.geomspace(smallest, largest, int(min(steps + 1, MOST_SCALES)))
        weights = np.append(0.5, np.full(len(scales), 0.5 / len(scales)))
        variances = np.outer(units, np.append(0.0, scales)) ** 2
        return cls(variances, np.tile(weights, (len(units), 1)))

    @classmethod
    def fitted(cls, mean: Floats, precision: Floats, df: Floats | None = None) -> "Mixture":
        tally = Tally.of(mean, precision, df)
        return cls.spanning(mean, precision).refitted(tally, _PSEUDO_COUNT, steps=100)

    @property
    def total_variances(self) -> Floats:
        return (self.variances * self.weights).sum(axis=1)

    def refitted(self, tally: Tally, pseudo_counts: Floats | float, steps: int) -> "Mixture":
        """Take EM steps: a term's weight is (its cells' shares + 50 common weight) / (M + 50)."""
        inflation = 1 + self.variances[:, :, None] * tally.precision[:, None]
        likelihoods = _likelihoods(tally.squares, inflation, tally.df)
        cells = tally.counts[:, None]
        weights = self.weights[:, None]
        totals = cells.sum(axis=2, keepdims=True) + _POOLING
        share = _POOLING / (cells.sum() + np.broadcast_to(pseudo_counts, weights.shape[2]).sum())
        shares = (likelihoods * cells / totals).swapaxes(1, 2)
        # Each term's counts are kept over its total, so that a step is few operations.
        to_common = share * totals[:, 0].T
        for _ in range(steps):
            counts = weights * (np.reciprocal(weights @ likelihoods) @ shares)
            weights = counts + (to_common.dot(counts[:, 0]) + share * pseudo_counts) / totals
        return Mixture(self.variances, weights[:, 0])

    def posterior(
        self, mean: Floats, precision: Floats, df: Floats | None
    ) -> tuple[Floats, Floats]:
        """Each cell's posterior mean and variance (M, d). With `df` (M,), errors are t."""
        terms = self.variances.any(axis=1)
        found = np.zeros((2, *mean.shape[::-1]))
        step = max(VALUES_IN_CACHE // (4 * self.variances.size + 1), 256)
        for first in range(0, len(mean), step):
            part = slice(first, first + step)
            shares, shrunk = self._shares(
                mean[part], precision[part], df if df is None else df[part]
            )
            score = (mean[part] * precision[part]).T[terms]
            average = np.einsum("kjm,kjm->km", shares, shrunk)
            shrunk -= average[:, None]
            found[0, terms, part] = score * average
            found[1, terms, part] = average + score**2 * np.einsum("kjm,kjm->km", shares, shrunk**2)
        return found[0].T, found[1].T

    def exceptional(self, mean: Floats, precision: Floats, df: Floats) -> Floats:
        """Each cell's posterior probability (M, d) of a scale beyond the ordinary ones.

        Ordinary is zero; or, if most of a term's cells differ from that, the smallest scales that
        hold three quarters of them. So fewer than half are ever more likely exceptional than not.
        """
        probability = np.zeros(mean.shape)
        beyond = 1 - np.cumsum(self._shares(mean, precision, df)[0], axis=1)
        is_dense = (beyond[:, 0] > 0.5).mean(axis=1) >= 0.5
        ordinary = np.argmax(beyond.mean(axis=2) < 0.25, axis=1) * is_dense
        probability[:, self.variances.any(axis=1)] = beyond[np.arange(len(beyond)), ordinary].T
        return probability.clip(0)

    def _shares(self, mean: Floats, precision: Floats, df: Floats | None) -> tuple[Floats, Floats]:
        """Each component's posterior probability and variance (k, J, M), for the terms with any."""
        terms = self.variances.any(axis=1)
        variances = self.variances[terms, :, None]
        inflation = 1 + variances * precision.T[terms, None]
        shares = _likelihoods(
            (mean**2 * precision).T[terms], inflation, df if df is None else df[None]
        )
        shares *= self.weights[terms, :, None]
        return shares / shares.sum(axis=1, keepdims=True), variances / inflation


def _likelihoods(squares: Floats, inflation: Floats, df: Floats | None) -> Floats:
    """The densities (d, J, M) of `cell_deviance` for cells (d, M), up to a factor for each cell."""
    exponent = _misfit(squares[:, None], inflation, None if df is None else df[:, None])
    exponent -= exponent.min(axis=1, keepdims=True)
    return np.exp(-0.5 * np.minimum(exponent, 1200.0)) / np.sqrt(inflation)


def cell_deviance(squares: Floats, inflation: Floats, df: Floats | None) -> Floats:
    """Minus twice the log density of a squared score whose variance is `inflation` times its noise.

    A small group hardly knows its noise, so one odd row there is no proof: with `df` the density
    is a t's, whose degrees of freedom grow as the noise's share of the variance falls.
    """
    return np.log(inflation) + _misfit(squares, inflation, df)


def _misfit(squares: Floats, inflation: Floats, df: Floats | None) -> Floats:
    if df is None:
        return squares / inflation
    freedom = np.minimum(df * inflation * inflation, 1e6)  # more would only magnify rounding
    return (freedom + 1) * np.log(1 + squares / (inflation * freedom))


def _typical_errors(precision: Floats) -> Floats:
    """Each term's geometric mean error (d,); zero if no cell measures it."""
    is_measured = precision > 0
    counts = np.einsum("gk->k", 1.0 * is_measured)
    logs = np.einsum("gk->k", np.log(precision + ~is_measured))
    return np.exp(-logs / (2 * counts.clip(1))) * (counts > 0)
