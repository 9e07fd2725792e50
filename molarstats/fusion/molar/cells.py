"""Which cells stand out from the weighted median, by more than their error and the normal spread.

This step sees each cell through its own estimate alone, so it costs no fit. For every term it tries
spreads from none to the widest, which searches from the sparse end and the dense end at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from molarstats.arrays import TINY, Bools, Floats
from molarstats.fusion.median import weighted_median
from molarstats.fusion.mixture import cell_deviance
from molarstats.fusion.molar.evidence import entry_scores, normal_equivalent, standard_cutoffs
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Marginal
from molarstats.hierarchy.model import Fit
from molarstats.linalg.roots import apply, householder, row_squares
from molarstats.linalg.solve import solve_roots

# A free cell is priced as a normal draw whose variance is unknown: log(1 + z^2), plus this, which
# is 1 - E[log chi-squared]. So cells that are all free cost as much as a normal part would.
_PRICE_OF_A_CELL = 1 + np.euler_gamma + np.log(2)
_FIRST_SHARE = 0.25  # of free cells, from which the search for their share comes down
_MOST_SPREADS = 12
_MOST_ROUNDS = 10


def price(squares: Floats, n_cells: int) -> float:
    """The cost of free cells that lie `squares` (k,) from the shared value, and of naming them."""
    share = len(squares) / max(n_cells, 1)
    naming = 2 * n_cells * (special.entr(share) + special.entr(1 - share))
    return float(np.log1p(squares).sum() + _PRICE_OF_A_CELL * len(squares) + naming)


@dataclass(frozen=True)
class Cells:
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
    def around(cls, groups: Groups, shared: Floats, weights: str | Floats | None) -> "Cells":
        """Measure from `shared`; with `weights`, move to the median of the terms that may vary."""
        fits, noise, varying = groups.fits, groups.noise, groups.coordinates.varying
        basis = groups.coordinates.basis
        slopes = varying & (np.arange(fits.n_terms) != fits.intercept)
        residual = fits.target - apply(fits.root, basis @ shared)
        if varying.all() and np.count_nonzero(basis[slopes]) == slopes.sum():
            estimable, rank = fits.estimable, fits.rank
            distance = apply(fits.inverse, residual) / np.diag(basis)
            variance = noise.variance / np.diag(basis) ** 2
        else:
            estimable, rank, distance, variance = _with_others_held(groups, residual)
        usable = estimable & slopes & fits.converged[:, None]
        precision = np.where(usable, 1 / variance, 0.0)
        move = np.zeros(fits.n_terms)
        if weights is not None:
            move = np.nan_to_num(weighted_median(distance, _votes(groups, precision, weights)))
        entry = np.full(distance.shape, -1.0)
        if not estimable[:, varying].all() and slopes.any():
            columns = fits.root @ basis
            residual = (residual - apply(columns, move)) / np.sqrt(noise.dispersion)[:, None]
            level = None if fits.intercept is None else int(varying[: fits.intercept].sum())
            sizes = row_squares(columns.swapaxes(1, 2)).max(axis=1, keepdims=True)
            entry[:, varying] = entry_scores(
                columns[:, :, varying], residual, sizes, estimable[:, varying], rank, level
            )
            entry[~fits.converged] = -1.0
        return cls(groups, shared + move, np.where(usable, distance - move, 0.0), precision, entry)

    @cached_property
    def count(self) -> int:
        """How many cells could be free."""
        return int(np.count_nonzero(self.precision) + (self.entry >= 0).sum())

    def scores(self, variances: Floats) -> Floats:
        """Each cell's threshold (M, d) up to which it deviates; -1 if it never does."""
        inflation = 1 + variances * self.precision
        ratios = np.sqrt(self._squares / inflation)
        scores = normal_equivalent(ratios, self._df * inflation**2)
        can_deviate = (self.precision > 0) | ((self.entry >= 0) & (variances == 0))
        return np.where(can_deviate, scores / standard_cutoffs(self.groups.fits)[:, None], -1.0)

    def with_ties(self) -> Bools:
        """The best cells to free if all others equal the shared value."""
        return self._best(np.zeros((1, len(self.center))), self.entry >= 0)[0]

    def with_spread(self) -> tuple[Bools, Floats]:
        """The best cells to free, and the working variances (d,) of the others."""
        never = np.zeros(self.entry.shape, dtype=bool)
        free, variances = self._best(self._spreads(), never)
        for _ in range(2):  # scoring steps, since the grid is coarse
            weights = ~free * self.precision / (1 + variances * self.precision)
            excess = (weights**2 * self.distance**2 - weights).sum(axis=0)
            variances = (variances + excess / (weights**2).sum(axis=0).clip(TINY)).clip(0)
        return (self._best(variances[None], never)[0] if free.any() else free), variances

    @cached_property
    def _df(self) -> Floats:
        return self.groups.tail_df[:, None]

    @cached_property
    def _squares(self) -> Floats:
        return self.distance**2 * self.precision + self.entry.clip(0) ** 2

    def _spreads(self) -> Floats:
        """Variances (G, d) to try: zero, and from half an error up to the spread of all cells."""
        total = self.precision.sum(axis=0).clip(TINY)
        least = 0.25 * np.count_nonzero(self.precision, axis=0) / total
        widest = (self.distance**2 * self.precision).sum(axis=0) / total
        span = np.log(np.maximum(widest / least.clip(TINY), 1.0))
        count = int(np.clip(np.ceil(span.max() / np.log(4)), 1, _MOST_SPREADS))
        return np.vstack([0 * least, least * np.exp(np.linspace(0, 1, count + 1)[:, None] * span)])

    def _best(self, variances: Floats, entering: Bools) -> tuple[Bools, Floats]:
        """Minimise misfit plus price over the cells, and over each term's `variances` (G, d)."""
        counted = ((self.precision > 0) | entering).T
        used = counted.any(axis=1)
        counted, precision = counted[used], self.precision.T[used]
        squares = np.where(counted, self._squares.T[used], 0.0)
        inflation = 1 + variances[:, used, None] * precision
        misfit = cell_deviance(squares, inflation, self._df.T)
        plain = misfit.sum(axis=2)
        saving = misfit - (np.log(1 + squares) + _PRICE_OF_A_CELL)
        n_cells, terms = int(counted.sum()), np.arange(len(squares))
        share = _FIRST_SHARE
        for _ in range(_MOST_ROUNDS):
            naming = _naming_one(share)
            best = (plain - (saving - naming).clip(0).sum(axis=2)).argmin(axis=0)
            free = (saving[best, terms] > naming) & counted
            share, last = free.sum() / max(n_cells, 1), share
            if share == 0 or abs(share - last) < 0.1 * last:
                break
        total = misfit[best, terms][~free].sum() + price(squares[free], n_cells)
        if total >= plain.min(axis=0).sum():
            free, best = np.zeros_like(free), plain.argmin(axis=0)
        cells, chosen = np.zeros_like(entering), variances[0].copy()
        cells[:, used], chosen[used] = free.T, variances[:, used][best, terms]
        return cells, chosen


def revised(fit: Fit, cells: Cells) -> Bools:
    """Also free each group's most needed cell, if with its other cells tied that pays.

    An own estimate is blurred by the columns that its own is correlated with; this look is not.
    """
    pattern, varying = fit.at.reduced.pattern, fit.groups.coordinates.varying
    reduced = pattern.reduced(varying, keeps_all=True)
    at = Marginal.at(reduced, fit.model.objective, fit.covariance[np.ix_(varying, varying)])
    information, squares = at.cell_information, np.zeros(pattern.free.shape)
    squares[:, varying] = at.scores[:, :, 0] ** 2 / np.where(
        information > 0, information * at.scale, np.inf
    )
    squares *= (cells.precision > 0) & ~pattern.free
    misfit = cell_deviance(squares, np.ones(1), fit.groups.tail_df[:, None])
    cost = np.log1p(squares) + _PRICE_OF_A_CELL + _naming_one(pattern.n_free / cells.count)
    return pattern.free | ((misfit > cost) & (squares == squares.max(axis=1, keepdims=True)))


def _naming_one(share: float) -> float:
    """What naming one more cell costs, when this `share` of them is free."""
    return float(2 * np.log(1 / share - 1)) if share < 0.5 else 0.0


def _votes(groups: Groups, precision: Floats, weights: str | Floats) -> Floats:
    if isinstance(weights, str):
        if weights == "precision":
            return precision
        sizes = groups.fits.weight_sums / groups.noise.dispersion
        weights = sizes if weights == "size" else np.ones(len(sizes))
    return (precision > 0) * weights[:, None]


def _with_others_held(groups: Groups, residual: Floats) -> tuple[Bools, Floats, Floats, Floats]:
    """Each group's own fit of the varying terms alone: estimability, rank, estimates, variances."""
    fits, noise, varying = groups.fits, groups.noise, groups.coordinates.varying
    columns = fits.root @ groups.coordinates.basis[:, varying]
    # What centring leaves of a constant column is rounding, which must not pass for a column.
    squares = row_squares(columns.swapaxes(1, 2))
    columns *= (squares > 1e-22 * squares.max(axis=1, keepdims=True, initial=0.0))[:, None, :]
    table = np.zeros((fits.n_groups, fits.n_terms + 1, columns.shape[2] + 1))
    table[:, :-1, :-1] = columns
    own = solve_roots(householder(table))
    gain = own.inverse @ (columns @ own.inverse).swapaxes(1, 2)
    estimable = np.zeros(residual.shape, dtype=bool)
    distance, variance = np.zeros(residual.shape), np.ones(residual.shape)
    estimable[:, varying], distance[:, varying] = own.estimable, apply(gain, residual)
    shaped = gain if noise.shape is None else gain @ noise.shape
    variance[:, varying] = np.einsum("gij,gij->gi", shaped, gain) * noise.dispersion[:, None]
    return estimable, own.rank, distance, variance
