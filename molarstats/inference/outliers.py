"""Which estimates lie beyond the ordinary variation between groups.

An ordinary group's estimate is normal around a regression on the group-level terms, with its
sampling variance plus a variance tau² between groups. An unknown share of the cells are outliers,
whose law is wider (Box and Tiao, 1968), so that they do not inflate tau². A p-value is the tail of
the ordinary law, averaged over the posterior of tau².

That posterior is kept on a grid of the *excess*, sqrt(log(1 + tau² / v)), with v the median
sampling variance. It is free of units, about tau / sqrt(v) where that is small, and on a log scale
where it is large. The terms of a family share the outliers' share, and a prior for their excess.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from molarstats.arrays import MANY_GROUPS, NEGLIGIBLE, TINY, Floats, Ints
from molarstats.inference.deviations import FAR, Estimates, orthonormal

_OUTLIER_SCALE = 3.0  # in an ordinary group's standard deviations
_NO_VARIATION = 0.1  # the prior probability that a family's excess is centred on zero
_SHARES = np.array([0.001, 0.11])  # of outliers; equally likely before the data


@dataclass(frozen=True)
class Expectation:
    """The law of n groups' `difference` from what the others lead one to expect, if ordinary.

    Its variance is `noise` (n,), on `df` (n,), plus `factor` (n,) times tau², which takes the
    values `between` (G,) with probabilities `weights` (G,).
    """

    difference: Floats
    noise: Floats
    factor: Floats
    df: Floats
    between: Floats
    weights: Floats

    @cached_property
    def tau_squared(self) -> float:
        """The posterior median."""
        return float(np.interp(0.5, np.cumsum(self.weights) - self.weights / 2, self.between))

    @cached_property
    def deviation(self) -> Floats:
        """The standard deviation (n,) of `difference`."""
        return np.sqrt(self.noise + self.factor * self.tau_squared)

    @cached_property
    def trust(self) -> Floats:
        """The probability (n,) that each group is ordinary, if outliers are many."""
        ordinary, outlying = self.at_median().densities()
        return np.nan_to_num(ordinary / (ordinary + _SHARES[-1] * outlying), nan=1.0)[0]

    @cached_property
    def departure(self) -> Floats:
        """The variance (n,) of each true value: tau², and an outlier's as far as it may be one."""
        outlying = self.difference**2 + (_OUTLIER_SCALE * self.deviation) ** 2
        return self.tau_squared + (1 - self.trust) * outlying

    def at_median(self) -> "Expectation":
        return replace(self, between=np.array([self.tau_squared]), weights=np.ones(1))

    def pvalue(self, difference: Floats) -> Floats:
        variance, df = self._laws()
        return 2 * self.weights @ special.stdtr(df, -np.abs(difference) / np.sqrt(variance))

    def reach(self, alpha: float) -> Floats:
        """The difference (n,) whose p-value is `alpha`, by a fixed point on normal scores."""
        reach = self.deviation
        for _ in range(12):
            reach = reach * special.ndtri(alpha / 2) / special.ndtri(self.pvalue(reach) / 2)
        return reach

    def densities(self, groups: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """Of `difference` (G, n), if the group is ordinary and if it is an outlier.

        A tenth of the outliers are gross ones, with a Cauchy law that is as much wider again.
        """
        variance, df = self._laws(groups)
        squares = self.difference[groups] ** 2 / variance
        student = np.exp(-(df + 1) / 2 * np.log1p(squares / df)) / (1 + 1 / (4 * df))
        normal = np.exp(-squares / _OUTLIER_SCALE**2 / 2) / _OUTLIER_SCALE
        cauchy = np.sqrt(2 / np.pi) * _OUTLIER_SCALE**2 / (_OUTLIER_SCALE**4 + squares)
        scale = np.sqrt(2 * np.pi * variance)
        return student / scale, (0.9 * normal + 0.1 * cauchy) / scale

    def _laws(self, groups: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """The variance (G, n) at each tau², and its degrees of freedom.

        These are the noise's over its share of the variance, which to first order weighs the t and
        normal quantiles by their shares. Satterthwaite's, over its square, fail in the far tails.
        """
        variance = self.noise[groups] + self.factor[groups] * self.between[:, None]
        return variance, self.df[groups] / (self.noise[groups] / variance).clip(1e-8)


def expectations(family: list[Estimates]) -> list[Expectation]:
    """The terms' excesses follow one Cauchy law, folded at zero, of unknown centre and width."""
    if not family:
        return []
    alone, edges, likelihoods = zip(*map(_alone, family), strict=True)
    centres = np.tile(np.arange(0, 4, 0.05), 2)[:, None]
    widths = np.repeat([0.01, 0.2], len(centres) // 2)[:, None]
    hyperprior = np.full(len(centres), (1 - _NO_VARIATION) / len(centres))
    hyperprior[0] += _NO_VARIATION
    ends = np.array(edges)[:, None]
    priors = np.diff(np.arctan((ends - centres) / widths) + np.arctan((ends + centres) / widths))
    marginals = (likelihoods @ priors.swapaxes(1, 2)).clip(TINY)  # by term, share and prior
    posterior = special.softmax(np.log(marginals).sum(axis=0) + np.log(hyperprior))
    weights = (((posterior / marginals) @ priors) * likelihoods).sum(axis=1)
    found = [replace(term, weights=each) for term, each in zip(alone, weights, strict=True)]
    return [term.at_median() if len(term.noise) > MANY_GROUPS else term for term in found]


def _alone(term: Estimates) -> tuple[Expectation, Floats, Floats]:
    """From the median, alternate between tau², on an ever finer grid, and the mean.

    Also returns the edges (G + 1,) of the grid's cells, and their likelihood (shares, G).
    """
    difference, noise, factor = term.from_median(), term.variance, np.ones(len(term.value))
    typical = np.median(term.variance)
    spare = 1 - orthonormal(term.design).shape[1] / len(noise)  # as REML counts the residuals
    low, high = 0.0, np.sqrt(np.log(100 + 100 * np.max(difference**2) / typical))
    for _ in range(3):
        edges = np.linspace(low, high, 25)
        between = typical * np.expm1(((edges[1:] + edges[:-1]) / 2) ** 2)
        found = Expectation(difference, noise, factor, term.df, between, between)
        ordinary, outlying = found.densities(_evenly_by_rank(difference / np.sqrt(noise)))
        mixed = ordinary + _SHARES[:, None, None] * (outlying - ordinary)
        likelihood = special.softmax(spare * np.log(mixed).sum(axis=2))
        found = replace(found, weights=likelihood.sum(axis=0))
        likely = np.flatnonzero(found.weights > 1e-9)
        low, high = edges[max(likely[0] - 1, 0)], edges[min(likely[-1] + 2, len(between))]
        weights = 1 / (term.variance + found.tau_squared)
        difference, noise, factor = term.from_others(weights, found.trust)
    return replace(found, difference=difference, noise=noise, factor=factor), edges, likelihood


def _evenly_by_rank(values: Floats) -> Ints:
    """The positions of at most `MANY_GROUPS` of the `values` that are not NaN."""
    order = np.argsort(values)[: np.isfinite(values).sum()]
    n_taken = min(len(order), MANY_GROUPS)
    return order[((np.arange(n_taken) + 0.5) * len(order) / n_taken).astype(int)]


def joint_test(scores: Floats, correlation: Floats, df: Floats) -> tuple[Floats, Floats]:
    """Hotelling's statistic and p-value (M,) for each group's normal `scores` (M, k), or NaN.

    Their `correlation` (M, k, k) is that of the noise, whose size has `df` (M,). Ordinary
    variation may be correlated too. So it is averaged with the second moments of the other
    ordinary groups, as an inverse Wishart prior whose weight is Ledoit and Wolf's (2004).
    """
    present = np.isfinite(scores)
    sizes = np.where(present.any(axis=1), present.sum(axis=1), np.nan)
    scores = np.nan_to_num(scores)
    pairs = present[:, :, None] & present[:, None, :]
    identity = np.eye(scores.shape[1])
    correlation = np.where(pairs, correlation, identity) + NEGLIGIBLE * identity  # never singular
    is_ordinary = np.zeros(len(scores), dtype=bool)
    for _ in range(3):
        kept = scores[is_ordinary]
        moments = kept.T @ kept + np.diag((~present[is_ordinary]).sum(axis=0))
        misfit = np.sum(np.triu(moments - correlation[is_ordinary].sum(axis=0), 1) ** 2)
        chance = np.triu((kept**2).T @ kept**2, 1).sum()
        prior_df = max(len(kept) * chance / max(misfit - chance, TINY), len(identity))
        prior_df = min(prior_df, 1e6) if misfit > chance else 1e6
        own = scores[:, :, None] * (scores * is_ordinary[:, None])[:, None, :]
        total_df = prior_df + len(kept) - is_ordinary
        covariance = (prior_df * correlation + moments - own) / total_df[:, None, None]
        solved = np.linalg.solve(np.where(pairs, covariance, identity), scores[:, :, None])
        statistic = np.einsum("gi,gi->g", scores, solved[:, :, 0])
        spare = total_df - sizes + 1
        # The scores already allow for an estimated noise level, but not for their sharing it.
        denominator = 1 / (1 / spare + (1 - 1 / sizes) / df)
        pvalue = special.fdtrc(sizes, denominator, statistic * spare / total_df / sizes)
        is_ordinary = pvalue > FAR
    return np.where(np.isnan(sizes), np.nan, statistic), pvalue
