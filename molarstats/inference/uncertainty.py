"""The one covariance type: what every method with errors says about them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from molarstats.arrays import MOST_DF, TINY, Bools, Floats, Ints
from molarstats.fusion.base import Covariance
from molarstats.groupfit.effects import Noise, sandwiched
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import row_squares, square_root, stacked_root
from molarstats.linalg.solve import RANK_TOLERANCE, generalized_inverse
from molarstats.survey.populations import sampled_shares

Df = Callable[[Floats], Floats]  # from contrasts (k, d) to their degrees of freedom (k,)


@dataclass(frozen=True)
class Uncertainty:
    """The `cells`' covariance and degrees of freedom (M, d), and the shared vector's.

    `df` gives the degrees of freedom (k,) of any contrasts (k, d) of the shared vector.
    Where groups differ widely the shared vector is far less certain than any cell, so its
    covariance, whose root (d, r) is `shared_root`, can exceed what it passes on to the cells.
    The cells of `common` terms (d,) have the shared vector's degrees of freedom, not `own_df`.
    """

    cells: Covariance
    own_df: Floats
    shared_root: Floats
    df: Df
    common: Bools | None = None

    @classmethod
    def by_terms(
        cls, cells: Covariance, cell_df: Floats, shared_root: Floats, shared_df: Floats
    ) -> "Uncertainty":
        """From the degrees of freedom (d,) of the terms alone."""
        return cls(cells, cell_df, shared_root, partial(_mixed_df, shared_root, shared_df))

    @cached_property
    def shared_df(self) -> Floats:
        return self.df(np.eye(len(self.shared_root)))

    @cached_property
    def cell_df(self) -> Floats:
        if self.common is None:
            return self.own_df
        return np.where(self.common, self.shared_df, self.own_df)

    @property
    def shared(self) -> Floats:
        return self.shared_root @ self.shared_root.T

    @cached_property
    def errors(self) -> Floats:
        """The standard error of every cell: (M, d)."""
        return np.sqrt(self.cells.variances())

    def with_common(self, combinations: Floats) -> "Uncertainty":
        """Give `combinations` (k, d) that cannot vary the error of their shared value."""
        cells = self.cells
        if not len(combinations) or cells.basis is None:
            return self
        root = square_root(cells.shared)
        # The other terms follow these as the model says, and keep the rest of their error.
        rows = combinations @ cells.basis @ root
        sizes = np.sqrt(row_squares(rows)).clip(TINY)[:, None]
        inverse = np.linalg.pinv(rows / sizes) / sizes.T
        root = np.hstack(
            [root - root @ inverse @ rows, root @ inverse @ combinations @ self.shared_root]
        )
        terms = combinations[np.count_nonzero(combinations, axis=1) == 1].any(axis=0)
        return replace(self, cells=replace(cells, shared=root @ root.T), common=terms)

    def of_populations(self, fits: GroupFits, process_dispersion: Floats) -> "Uncertainty":
        """The cells' errors about a survey's finite populations; see `survey/populations.py`."""
        cells = self.cells
        share = sampled_shares(fits, process_dispersion)[:, None, None]
        if not share.any():
            return self
        columns = cells.working_rows(fits.root)
        gain = np.linalg.pinv(columns[:, :, cells.terms], RANK_TOLERANCE)
        moves = share * gain @ columns
        kept = np.eye(gain.shape[1]) - moves[:, :, cells.terms]
        loading = kept @ cells.loading - moves * ~cells.terms
        own = sandwiched(kept, cells.own)
        own += share * fits.dispersion[:, None, None] * sandwiched(gain, None)
        return replace(self, cells=replace(cells, loading=loading, own=own))

    def with_added(self, root: Floats, df: float) -> "Uncertainty":
        """Add to the shared vector an error with this `root` (d, r) and degrees of freedom."""
        working = self.cells.working(root)
        cells = replace(self.cells, shared=self.cells.shared + working @ working.T)
        total = np.hstack([self.shared_root, root])

        cell_df = _blended(self.errors**2, cells.variances(), self.cell_df, df)
        shared_df = partial(blended_df, self.shared_root, total, self.df, lambda _: np.array(df))
        return Uncertainty(cells, cell_df, total, shared_df)

    def of_rows(self, exog: Floats, groups: Ints, deviations: Floats) -> Floats:
        """The variance (n,) of the linear predictor of rows (n, d) in these `groups` (n,).

        A new group, -1, differs from the shared vector as the fitted ones do by `deviations`.
        """
        cells = self.cells
        is_new = groups < 0
        variances = np.empty(len(exog))
        variances[~is_new] = cells.of_rows(exog[~is_new], groups[~is_new])
        if is_new.any():
            new = exog[is_new]
            moves = cells.working(deviations.T)
            between = moves @ moves.T / max(len(deviations) - 1, 1)
            between[np.ix_(cells.terms, cells.terms)] += cells.own.mean(axis=0)
            rows = cells.working_rows(new)
            variances[is_new] = np.einsum("ij,ij->i", rows @ between, rows)
            variances[is_new] += row_squares(new @ self.shared_root)
        return variances


def _blended(part: Floats, total: Floats, of_part: Floats, of_rest: Floats | float) -> Floats:
    """The harmonic mean of two df, by the shares of a `part` of a variance and of the rest.

    Both come from the same residuals, so unlike Satterthwaite's sum this never exceeds the larger.
    """
    share = part / total.clip(TINY)
    return 1 / (share / of_part + (1 - share) / of_rest)


def blended_df(part: Floats, total: Floats, of_part: Df, of_rest: Df, contrasts: Floats) -> Floats:
    """`_blended` for `contrasts` (k, d), given roots (d, any) of the `part` and of the `total`."""
    variances = row_squares(contrasts @ part), row_squares(contrasts @ total)
    return _blended(*variances, of_part(contrasts), of_rest(contrasts))


def _mixed_df(root: Floats, df: Floats, contrasts: Floats) -> Floats:
    """The harmonic mean of the terms' df, by their shares of each contrast's variance."""
    shares = contrasts**2 * row_squares(root) + TINY
    shares /= shares.sum(axis=1, keepdims=True)
    return 1 / (shares @ (1 / df.clip(None, MOST_DF)))


def cell_df(covariance: Covariance, own_noise: Floats, noise: Noise) -> Floats:
    """Satterthwaite's degrees of freedom (M, d), given the variance that a group's noise makes."""
    own_share = np.minimum(own_noise / np.maximum(covariance.variances(), TINY), 1.0)
    inverse_df = own_share**2 / noise.df[:, None] + (1 - own_share) ** 2 / noise.df.sum()
    return 1 / np.maximum(inverse_df, 1 / MOST_DF)


def pooled_root(root: Floats, dispersion: Floats) -> Floats:
    """A root (d, rank) of the covariance of one fit to groups that do not differ."""
    return generalized_inverse(stacked_root(root / np.sqrt(dispersion)[:, None, None]))
