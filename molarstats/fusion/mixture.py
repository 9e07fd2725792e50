"""A prior for deviations: a point mass at zero and zero-mean normals on a geometric grid.

Each cell is seen through one normal measurement, given as a mean and a precision (0 for none).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from molarstats.arrays import Floats
from molarstats.fusion.tally import Tally

_GRID_RATIO = 2.0
_MOST_SCALES = 12
_POOLING = 50.0  # in groups: how firmly a term's weights lean on those of all terms
_FINEST = 0.7  # the smallest scale, in standard errors over the fourth root of the group count
_AS_GOOD_AS_NORMAL = 1e6  # degrees of freedom; more would only magnify rounding
_MOST_VALUES_AT_ONCE, _FEWEST_CELLS_AT_ONCE = 2**14, 256  # parts that stay in cache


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
        steps = np.ceil(np.log(largest / smallest) / np.log(_GRID_RATIO))
        scales = np.geomspace(smallest, largest, int(min(steps + 1, _MOST_SCALES)))
        weights = np.append(0.5, np.full(len(scales), 0.5 / len(scales)))
        variances = np.outer(units, np.append(0.0, scales)) ** 2
        return cls(variances, np.tile(weights, (len(units), 1)))

    def deviance(self, mean: Floats, precision: Floats) -> float:
        """The sum of the cells' `cell_deviance`, over the mixture."""
        inflation = 1 + self.variances[:, :, None] * precision.T[:, None]
        terms = -0.5 * cell_deviance((mean**2 * precision).T[:, None], inflation, None)
        return float(-2 * special.logsumexp(terms, axis=1, b=self.weights[:, :, None]).sum())

    def refitted(self, tally: Tally, steps: int, pseudo_counts: Floats | float) -> "Mixture":
        """Take EM steps. Each term's weights lean on common ones."""
        inflation = 1 + self.variances[:, :, None] * tally.precision[:, None]
        likelihoods = _likelihoods(tally.squares, inflation, tally.df)
        cells, weights = tally.counts[:, None], self.weights[:, None]
        pseudo = np.broadcast_to(pseudo_counts, weights.shape[2])
        totals = cells.sum(axis=2, keepdims=True) + _POOLING
        share = _POOLING / (cells.sum() + pseudo.sum())
        shares = (likelihoods * cells / totals).swapaxes(1, 2)
        # Each term's counts are kept over its total, so that a step is few operations.
        to_common, from_common = share * totals[:, 0].T, 1 / totals
        pseudo = share * pseudo
        for _ in range(steps):
            counts = weights * (np.reciprocal(weights @ likelihoods) @ shares)
            weights = counts + from_common * (to_common.dot(counts[:, 0]) + pseudo)
        return Mixture(self.variances, weights[:, 0])

    def posterior(
        self, mean: Floats, precision: Floats, df: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Each cell's posterior mean, variance, and probability of not being zero: (M, d).

        With `df` (M,), the measurements' errors have t distributions.
        """
        terms = self.variances.any(axis=1)
        variances, weights = self.variances[terms, :, None], self.weights[terms, :, None]
        found = np.zeros((3, *mean.shape[::-1]))
        step = max(_MOST_VALUES_AT_ONCE // max(variances.size, 1), _FEWEST_CELLS_AT_ONCE)
        for first in range(0, len(mean), step):
            part = slice(first, first + step)
            exactness, pull = precision.T[terms, part], mean.T[terms, part]
            inflation = 1 + variances * exactness[:, None]
            shares = weights * _likelihoods(
                pull**2 * exactness, inflation, None if df is None else df[None, part]
            )
            total, shrunk, pull = shares.sum(axis=1), variances / inflation, pull * exactness
            average = np.einsum("kjm,kjm->km", shares, shrunk) / total
            shrunk -= average[:, None]
            spread = np.einsum("kjm,kjm->km", shares, shrunk * shrunk) / total
            found[0, terms, part] = pull * average
            found[1, terms, part] = average + pull**2 * spread
            found[2, terms, part] = 1 - shares[:, 0] / total
        return found[0].T, found[1].T, found[2].T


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
    freedom = np.minimum(df * inflation * inflation, _AS_GOOD_AS_NORMAL)
    return (freedom + 1) * np.log(1 + squares / (inflation * freedom))


def _typical_errors(precision: Floats) -> Floats:
    """Each term's geometric mean error (d,); zero if no cell measures it."""
    is_measured = precision > 0
    counts = np.einsum("gk->k", 1.0 * is_measured)
    logs = np.einsum("gk->k", np.log(precision + ~is_measured))
    return np.exp(-logs / (2 * counts.clip(1))) * (counts > 0)
