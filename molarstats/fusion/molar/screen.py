"""Which cells lie farther from the weighted median than their error and random slopes explain.

This step sees each cell through its own estimate alone, so it costs no fit. For every term it tries
variances from none to the widest, so that large deviations cannot hide in an inflated variance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from molarstats.arrays import TINY, Bools, Floats
from molarstats.fusion.median import MOST_DEVIATING_WEIGHT, votes, weighted_median
from molarstats.fusion.mixture import MOST_SCALES, cell_deviance
from molarstats.fusion.molar.criterion import added_penalty, cells_penalty
from molarstats.fusion.molar.evidence import entry_scores, normal_equivalent, standard_cutoffs
from molarstats.groupfit.fits import GroupFits
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Marginal
from molarstats.hierarchy.model import Fit
from molarstats.linalg.roots import apply, householder, row_squares
from molarstats.linalg.solve import RANK_TOLERANCE, solve_roots


@dataclass(frozen=True)
class Screen:
    """The own estimates' distances (M, d) from `center` (d,), in working coordinates.

    `precision` is zero for a cell that is not estimable, or may not deviate. Such a cell may still
    have an `entry` score, which is otherwise -1.
    """

    groups: Groups
    center: Floats
    distance: Floats
    precision: Floats
    entry: Floats

    @classmethod
    def around(cls, groups: Groups, shared: Floats, weights: str | Floats | None) -> "Screen":
        """Measure from `shared`; with `weights`, move to the median of the terms that may vary."""
        fits = groups.fits
        varying = groups.coordinates.varying
        slopes = varying & ~is_level(fits)
        residual = fits.target - apply(fits.root, groups.coordinates.basis @ shared)
        estimable, rank, distance, variance = _own_deviations(groups, residual)
        usable = estimable & slopes & fits.converged[:, None]
        move = np.zeros(fits.n_terms)
        if weights is not None:
            cast = votes(usable, variance, groups.noise.dispersion, weights, fits.weight_sums)
            move = np.nan_to_num(weighted_median(distance, cast))
        entry = np.full(distance.shape, -1.0)
        if not estimable[:, varying].all() and slopes.any():
            columns = fits.root @ groups.coordinates.basis[:, varying]
            residual = residual - apply(columns, move[varying])
            residual /= np.sqrt(groups.noise.dispersion)[:, None]
            given = (estimable | is_level(fits))[:, varying]
            entry[:, varying] = entry_scores(columns, residual, given, rank)
            entry[~fits.converged] = -1.0
        distance = np.where(usable, distance - move, 0.0)
        return cls(groups, shared + move, distance, np.where(usable, 1 / variance, 0.0), entry)

    @cached_property
    def counted(self) -> Bools:
        """The cells (M, d) that could be outlying."""
        return (self.precision > 0) | (self.entry >= 0)

    @cached_property
    def count(self) -> int:
        return int(self.counted.sum())

    def scores(self, variances: Floats) -> Floats:
        """Each cell's threshold (M, d) up to which it deviates; -1 if it never does."""
        inflation = 1 + variances * self.precision
        df = self.groups.noise.df[:, None] * inflation**2
        scores = normal_equivalent(np.sqrt(self._squares / inflation), df)
        can_deviate = (self.precision > 0) | (self.counted & (variances == 0))
        return np.where(can_deviate, scores / standard_cutoffs(self.groups.fits)[:, None], -1.0)

    def beyond(self, threshold: float | Floats, variances: Floats) -> Bools:
        """The cells (M, d) that pass a threshold; at zero, all that can deviate."""
        limits = np.reshape(threshold, (-1, 1))
        scores = self.scores(variances)
        return np.where(limits == 0, scores >= 0, scores > limits)

    def among_common_slopes(self) -> Bools:
        """The outlying cells (M, d) if all others equal the shared value."""
        return self._best(np.zeros((1, len(self.center))), self.counted)[1]

    def among_random_slopes(self) -> tuple[Floats, Bools]:
        """The slopes' working variances (d,), and the cells that are outlying beside them."""
        total = self.precision.sum(axis=0).clip(TINY)
        # The grid doubles the standard deviation, from half an error up to that of all cells.
        least = 0.25 * np.count_nonzero(self.precision, axis=0) / total
        widest = (self.distance**2 * self.precision).sum(axis=0) / total
        span = np.log(np.maximum(widest / least.clip(TINY), 1.0))
        count = int(np.clip(np.ceil(span.max() / np.log(4)), 1, MOST_SCALES))
        grid = least * np.exp(np.linspace(0, 1, count + 1)[:, None] * span)
        return self._best(np.vstack([0 * least, grid]), self.precision > 0)

    @cached_property
    def _squares(self) -> Floats:
        return self.distance**2 * self.precision + self.entry.clip(0) ** 2

    def _best(self, grid: Floats, counted: Bools) -> tuple[Floats, Bools]:
        """Minimise misfit plus `cells_penalty`, over the cells and each term's `grid` (G, d).

        The share of outlying cells and the cells themselves are chosen in turn, from the largest
        share that the paper's theory allows.
        """
        used = counted.any(axis=0)
        squares = (self._squares * counted).T[used]
        inflation = 1 + grid[:, used, None] * self.precision.T[used]
        misfit = cell_deviance(squares, inflation, self.groups.tail_df)
        terms = np.arange(len(squares))
        share = MOST_DEVIATING_WEIGHT
        for _ in range(10):
            penalty = added_penalty(squares, share)
            best = np.minimum(misfit, penalty).sum(axis=2).argmin(axis=0)
            outlying = misfit[best, terms] > penalty
            last = share
            share = outlying.sum() / max(counted.sum(), 1)
            if share == 0 or abs(share - last) < 0.1 * last:
                break
        total = misfit[best, terms][~outlying].sum()
        total += cells_penalty(squares[outlying], int(counted.sum()))
        without = misfit.sum(axis=2)
        if total >= without.min(axis=0).sum():
            outlying[:] = False
            best = without.argmin(axis=0)
        cells = np.zeros_like(counted)
        cells[:, used] = outlying.T
        variances = np.zeros(len(self.center))
        variances[used] = grid[:, used][best, terms]
        return variances, cells


def forward_step(fit: Fit, screen: Screen) -> Bools:
    """Add each group's cell with the largest score statistic (Rao 1948), if that pays its penalty.

    An own estimate is noisy where its column is correlated with others. Its score, with the group's
    other cells at the shared value, is not. Only cells that are at least twice as precise that way
    get this second look, since every look finds some cells by chance.
    """
    outlying = fit.pattern.outlying
    varying = fit.groups.coordinates.varying
    information = row_squares(fit.groups.equations.columns.swapaxes(1, 2))
    is_inflated = (screen.precision > 0) & (information > 2 * screen.precision) & ~outlying
    if not is_inflated.any():
        return outlying
    reduced = fit.pattern.reduced(varying)
    at = Marginal.at(reduced, fit.model.objective, fit.covariance[np.ix_(varying, varying)])
    variances = np.where(at.cell_information > 0, at.cell_information * at.scale, np.inf)
    squares = np.zeros(outlying.shape)
    squares[:, varying] = at.scores[:, :, 0] ** 2 / variances
    squares *= is_inflated
    misfit = cell_deviance(squares, np.ones(1), fit.groups.tail_df[:, None])
    pays = misfit > added_penalty(squares, outlying.sum() / screen.count)
    return outlying | (pays & (squares == squares.max(axis=1, keepdims=True)))


def estimated_terms(outlying: Bools, fits: GroupFits, n_shared: int | None = None) -> Bools:
    """A term whose every estimable cell is outlying keeps the median as its shared value."""
    estimated = np.ones(n_shared or fits.n_terms, dtype=bool)
    estimated[: fits.n_terms] = (fits.estimable & ~outlying).any(axis=0) | ~fits.estimable.any(
        axis=0
    )
    return estimated


def _own_deviations(groups: Groups, residual: Floats) -> tuple[Bools, Floats, Floats, Floats]:
    """Each group's own fit of the varying terms alone: estimability, rank, estimates, variances."""
    fits = groups.fits
    noise = groups.noise
    basis = groups.coordinates.basis
    varying = groups.coordinates.varying
    slopes = ~is_level(fits)
    if varying.all() and np.count_nonzero(basis[slopes]) == slopes.sum():  # the own fits, rescaled
        sizes = np.diag(basis)
        distance = apply(fits.inverse, residual) / sizes
        return fits.estimable, fits.rank, distance, noise.variance / sizes**2
    columns = fits.root @ basis[:, varying]
    # What centring leaves of a constant column is rounding, which must not pass for a column.
    squares = row_squares(columns.swapaxes(1, 2))
    columns *= (squares > RANK_TOLERANCE**2 * squares.max(axis=1, initial=0.0)[:, None])[:, None]
    own = solve_roots(householder(np.pad(columns, ((0, 0), (0, 1), (0, 1)))))
    gain = own.inverse @ (columns @ own.inverse).swapaxes(1, 2)
    shaped = gain if noise.shape is None else gain @ noise.shape
    estimable = np.zeros_like(fits.estimable)
    estimable[:, varying] = own.estimable
    distance = np.zeros(estimable.shape)
    distance[:, varying] = apply(gain, residual)
    variance = np.ones(estimable.shape)
    variance[:, varying] = np.einsum("gij,gij->gi", shaped, gain) * noise.dispersion[:, None]
    return estimable, own.rank, distance, variance
