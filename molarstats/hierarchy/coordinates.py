"""The coordinates in which groups vary, chosen so that no column's origin or units matter."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import NEGLIGIBLE, TINY, Bools, Floats
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg import stacks
from molarstats.linalg.roots import column_norms, row_squares, stacked_root
from molarstats.linalg.solve import RANK_TOLERANCE


@dataclass(frozen=True)
class Coordinates:
    """The user's coefficients are `basis` (d, d) times the working ones.

    Working columns are centred and have unit variance, so the intercept's place holds the level.
    `varying` (d,) marks those in which groups may differ.
    """

    basis: Floats
    varying: Bools

    @classmethod
    def choose(
        cls, fits: GroupFits, root: Floats, varying: Bools, parents: Bools | None
    ) -> "Coordinates":
        """Centre each column, and measure it from its varying `parents` (d, d) too.

        Moving the origin of age adds a multiple of age to its square, which this takes out again.
        """
        basis = centering(fits)
        flat = root.reshape(-1, fits.n_terms)
        centred = flat @ basis
        slopes_vary = varying & ~is_level(fits)
        if parents is not None and (parents & slopes_vary).any():
            pooled = stacked_root(centred)
            change = np.eye(fits.n_terms)
            for child in np.flatnonzero((parents & slopes_vary).any(axis=1) & ~is_level(fits)):
                given = pooled @ change[:, parents[child] & slopes_vary]
                sizes = np.maximum(column_norms(given), TINY)
                slopes = np.linalg.lstsq(given / sizes, pooled[:, child], rcond=None)[0] / sizes
                change[:, child] -= change[:, parents[child] & slopes_vary] @ slopes
            basis = basis @ change
            centred = pooled @ change
        return cls(basis / _scales(flat, centred, fits), varying)

    @property
    def inverse(self) -> Floats:
        """The matrix from the user's coefficients to the working ones."""
        sizes = np.abs(self.basis).max(axis=0)
        return np.linalg.inv(self.basis / sizes) / sizes[:, None]


def is_level(fits: GroupFits) -> Bools:
    """Flag (d,) the intercept's place."""
    return np.asarray(np.arange(fits.n_terms) == fits.intercept)


def centering(fits: GroupFits) -> Floats:
    """The matrix (d, d) from coefficients of centred columns to the user's."""
    return np.eye(fits.n_terms) - np.outer(is_level(fits), fits.center)


def centered_root(root: Floats, fits: GroupFits) -> Floats:
    """`root` (M, d, d) times the `centering`, without the matrix product."""
    return root - root[:, :, is_level(fits)].sum(axis=2, keepdims=True) * fits.center


def column_scales(root: Floats, fits: GroupFits) -> Floats:
    """Root mean squares (d,) of the centred columns; for a constant column its size, or 1."""
    flat = root.reshape(-1, fits.n_terms)
    return _scales(flat, centered_root(root, fits).reshape(flat.shape), fits)


def _scales(raw: Floats, centred: Floats, fits: GroupFits) -> Floats:
    lengths = column_norms(centred)
    raw_lengths = column_norms(raw)
    lengths = np.where(lengths > RANK_TOLERANCE * raw_lengths, lengths, raw_lengths)
    return np.where(lengths > 0, lengths / np.sqrt(fits.nobs.sum()), 1.0)


def between_terms(fits: GroupFits, root: Floats) -> Bools:
    """Flag the columns that within every group are a multiple of one other column.

    These are group-level terms, and their products with another term. A group that differed in
    one could not be told from a group that differed in the other, so only the other may vary.
    """
    between = np.zeros(fits.n_terms, dtype=bool)
    suspects = fits.estimable.sum(axis=0) == 0
    if not suspects.any():
        return between
    columns = stacks.joined(root)
    squares = row_squares(columns.swapaxes(1, 2))
    present = squares > RANK_TOLERANCE**2 * squares.max(axis=0)
    has_pairs = fits.sizes.max() > 1  # in a single row all columns are parallel
    # The intercept is kept first, and then the columns that the most groups have.
    order = np.lexsort((-present.sum(axis=0), ~is_level(fits)))
    for position, term in enumerate(order):
        kept = [k for k in order[:position] if not between[k]]
        others = [k for k in kept if has_pairs or k == fits.intercept]
        if not (suspects[term] and others):
            continue
        column, given = columns[:, :, term, None], columns[:, :, others]
        slopes = stacks.cross(column, given) / np.where(present, squares, np.inf)[:, None, others]
        left = row_squares((column - given * slopes).swapaxes(1, 2))
        is_parallel = (left <= NEGLIGIBLE**2 * squares[:, term, None]) | ~present[:, term, None]
        between[term] = is_parallel.all(axis=0).any()
    return between
