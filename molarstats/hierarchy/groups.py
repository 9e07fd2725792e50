"""The groups as the engine sees them: one quadratic likelihood and one noise level each."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import MOST_DF, TINY, Floats
from molarstats.groupfit.effects import Noise, shape_at
from molarstats.groupfit.fits import GroupFits, Quadratic
from molarstats.hierarchy.coordinates import Coordinates
from molarstats.hierarchy.dispersions import Dispersions
from molarstats.hierarchy.equations import Equations
from molarstats.linalg import stacks
from molarstats.linalg.roots import apply, row_squares, stacked_root
from molarstats.linalg.solve import solve_roots

TAIL_PRIOR_DF = 4.0  # the least with which the prior on dispersions has a variance
_SLIGHTEST = 1e-5  # a direction with a smaller root of information takes no part in the tilt


@dataclass(frozen=True)
class Groups:
    """All that a fit of the mixed model starts from.

    Attributes
    ----------
    start : (d + e,)
        The working shared vector from which residuals are measured.
    moderators : (d, e) or None
        Combinations of a group's column means that its level follows.
    shared_precision : float
        Of a normal prior around zero on each shared slope; the level's is as wide as all of theirs.
    """

    fits: GroupFits
    coordinates: Coordinates
    quadratic: Quadratic
    dispersions: Dispersions
    start: Floats
    moderators: Floats | None = None
    shared_precision: float = 0.0

    @classmethod
    def from_pooled(
        cls,
        fits: GroupFits,
        coordinates: Coordinates,
        quadratic: Quadratic,
        dispersions: Dispersions,
    ) -> "Groups":
        """Start from one least-squares fit to all groups."""
        table = np.concatenate([quadratic.root, quadratic.target[:, :, None]], axis=2)
        table /= np.sqrt(dispersions.variances)[:, None, None]
        pooled = solve_roots(stacked_root(table)[None]).params[0]
        return cls(fits, coordinates, quadratic, dispersions, coordinates.inverse @ pooled)

    @cached_property
    def noise(self) -> Noise:
        return self.dispersions.noise(self.fits)

    @cached_property
    def tail_df(self) -> Floats:
        """Degrees of freedom (M,) by which to judge a cell that stands out.

        One odd row is noise that the other groups say nothing about, so they count for the least.
        """
        df = self.dispersions.df
        own = np.where(np.isinf(df), np.inf, self.fits.df_resid)
        if np.isfinite(borrowed := self.dispersions.prior[1]):
            own = np.maximum(own, df - borrowed)
        return np.minimum(self.noise.df, own + TAIL_PRIOR_DF).clip(None, MOST_DF)

    @cached_property
    def shape(self) -> Floats | None:
        """The robust covariance (M, k, k) of the quadratic's target, over the dispersion."""
        return shape_at(self.noise, self.fits, self.quadratic.root)

    @cached_property
    def features(self) -> Floats:
        """Each group's values (M, e) of the moderators."""
        assert self.moderators is not None and self.fits.intercept is not None
        columns = self.fits.root @ self.coordinates.basis
        return column_means(columns, self.fits.intercept) @ self.moderators

    def level_slopes(self, shared: Floats) -> Floats | None:
        """How (d,) the working level follows the column means, at this `shared` vector."""
        return None if self.moderators is None else self.moderators @ shared[self.fits.n_terms :]

    @cached_property
    def equations(self) -> Equations:
        """Each group's equations in working coordinates, divided by a root of their noise."""
        fits = self.fits
        quadratic = self.quadratic
        n_terms = fits.n_terms
        n_shared = len(self.start)
        width = n_shared + 1 + (quadratic.tilt is not None)
        table = stacks.empty_stack(fits.n_groups, quadratic.root.shape[1], width)
        for part in stacks.parts(table):
            table[part, :, :n_terms] = stacks.times(quadratic.root[part], self.coordinates.basis)
        if self.moderators is not None:
            level = table[:, :, fits.intercept, None]
            table[:, :, n_terms:n_shared] = level * self.features[:, None]
        table[:, :, n_shared] = quadratic.target - apply(table[:, :, :n_shared], self.start)
        if quadratic.tilt is not None:
            table[:, :, -1] = _skew(table[:, :, :n_terms], quadratic.tilt @ self.coordinates.basis)
        table /= np.sqrt(self.noise.dispersion)[:, None, None]
        if self.shape is not None and not self.dispersions.working_independence:
            table = stacks.joined(_whitener(self.shape, self.noise.df / n_terms) @ table)
        floor = float((quadratic.floor / self.noise.dispersion).sum())
        prior = np.zeros((0, table.shape[2]))
        if self.shared_precision:
            prior = np.eye(n_terms, table.shape[2])
            prior[:, n_shared] = -self.start[:n_terms]
            widths = np.where(np.arange(n_terms) == fits.intercept, n_terms, 1.0)
            prior *= np.sqrt(self.shared_precision / widths)[:, None]
        nobs = float(fits.nobs.sum()) + len(prior)
        return Equations(table, n_terms, self.start, floor, nobs, prior)

    def at(self, quadratic: Quadratic) -> "Groups":
        return replace(self, quadratic=quadratic)

    def params(self, shared: Floats, deviations: Floats) -> Floats:
        """The user's coefficients (M, d), from the working shared vector and deviations."""
        n_terms = self.fits.n_terms
        basis = self.coordinates.basis
        params = basis @ shared[:n_terms] + deviations @ basis.T
        if self.moderators is not None:
            params += np.outer(self.features @ shared[n_terms:], basis[:, self.fits.intercept])
        return params


def column_means(columns: Floats, level: int) -> Floats:
    """Each group's means (M, d) of its working `columns` (M, k, d), relative to the level's."""
    ones = columns[:, :, level]
    return np.einsum("gi,gij->gj", ones, columns) / row_squares(ones).clip(TINY)[:, None]


def _skew(columns: Floats, tilt: Floats) -> Floats:
    """The change (M, k) in the targets that adds `tilt` to the scores."""
    unit = np.sqrt(np.einsum("gij,gij->g", columns, columns)).clip(1e-150)[:, None] * _SLIGHTEST
    columns = stacks.joined(columns / unit[:, :, None])
    inverse = stacks.whiten(columns, stacks.identities(*columns.shape[:2]))[0]
    return apply(inverse.swapaxes(1, 2), apply(inverse, apply(columns, tilt / unit)))


def _whitener(shape: Floats, df_per_term: Floats) -> Floats:
    """An inverse root of a robust covariance, whose eigenvalues below 1 shrink toward 1.

    A sandwich on few df has directions that look falsely precise (Ledoit and Wolf 2004). Its own
    weight is df / (df + 2 d).
    """
    values, vectors = np.linalg.eigh(shape)
    trust = (1 / (1 + 2 / df_per_term))[:, None]
    values = trust * values + (1 - trust) * np.maximum(values, 1.0)
    return (vectors / np.sqrt(values)[:, None, :]).swapaxes(1, 2)
