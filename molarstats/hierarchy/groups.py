"""The groups as the engine sees them: one quadratic likelihood and one noise level each."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import Floats
from molarstats.groupfit.effects import Noise, shape_at
from molarstats.groupfit.fits import GroupFits, Quadratic
from molarstats.hierarchy.coordinates import Coordinates
from molarstats.hierarchy.dispersions import LEAST_PRIOR_DF, Dispersions
from molarstats.hierarchy.equations import Equations
from molarstats.hierarchy.moderators import column_means
from molarstats.linalg import stacks
from molarstats.linalg.roots import apply, stacked_root
from molarstats.linalg.solve import solve_roots

_SLIGHTEST = 1e-5  # a direction with a smaller root of information takes no part in the tilt


@dataclass(frozen=True)
class Groups:
    """All that a fit of the normal model starts from.

    Attributes
    ----------
    start : (d + e,)
        The working shared vector from which residuals are measured.
    moderators : (d, e) or None
        Combinations of a group's column means that its level follows.
    shared_precision : float
        Of a normal prior around zero on each shared slope; the level's is as wide as all of theirs.
    given_noise : Noise or None
        Takes the place of `dispersions`. Its robust shape enters errors, and weights nothing.
    """

    fits: GroupFits
    coordinates: Coordinates
    quadratic: Quadratic
    dispersions: Dispersions
    start: Floats
    moderators: Floats | None = None
    shared_precision: float = 0.0
    given_noise: Noise | None = None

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
        return self.given_noise or self.dispersions.noise(self.fits)

    @cached_property
    def tail_df(self) -> Floats:
        """Degrees of freedom (M,) by which to judge a cell that stands out.

        One odd row is noise that the other groups say nothing about, so they count for the least.
        """
        df, (_, borrowed) = self.dispersions.df, self.dispersions.prior
        own = (
            self.fits.df_resid
            if np.isinf(borrowed)
            else np.maximum(self.fits.df_resid, df - borrowed)
        )
        own = np.where(np.isinf(df), np.inf, own + LEAST_PRIOR_DF)
        return np.minimum(np.minimum(self.noise.df, own), 1e12)

    @cached_property
    def shape(self) -> Floats | None:
        """The robust covariance (M, d, d) of the quadratic's target, over the dispersion."""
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
        fits, quadratic, deviation = self.fits, self.quadratic, np.sqrt(self.noise.dispersion)
        n_terms, n_shared = fits.n_terms, len(self.start)
        table = stacks.empty_stack(
            fits.n_groups, n_terms, n_shared + 1 + (quadratic.tilt is not None)
        )
        table[:, :, :n_terms] = stacks.times(quadratic.root, self.coordinates.basis)
        if self.moderators is not None:
            table[:, :, n_terms:n_shared] = (
                table[:, :, fits.intercept, None] * self.features[:, None]
            )
        table[:, :, n_shared] = quadratic.target - apply(table[:, :, :n_shared], self.start)
        if quadratic.tilt is not None:
            table[:, :, -1] = _skew(table[:, :, :n_terms], quadratic.tilt @ self.coordinates.basis)
        table /= deviation[:, None, None]
        if self.shape is not None and self.given_noise is None:
            table = stacks.joined(_whitener(self.shape, self.noise.df) @ table)
        floor = float((quadratic.floor / self.noise.dispersion).sum())
        prior = np.zeros((0, table.shape[2]))
        if self.shared_precision:
            prior = np.eye(n_terms, table.shape[2])
            prior[:, n_shared] = -self.start[:n_terms]
            widths = np.where(np.arange(n_terms) == fits.intercept, n_terms, 1.0)
            prior *= np.sqrt(self.shared_precision / widths)[:, None]
        return Equations(table, self.start, floor, float(fits.nobs.sum()) + len(prior), prior)

    def at(self, quadratic: Quadratic) -> "Groups":
        return replace(self, quadratic=quadratic)

    def params(self, shared: Floats, deviations: Floats) -> tuple[Floats, Floats]:
        """The user's shared vector (d,) and coefficients (M, d), from the working ones."""
        n_terms, basis = self.fits.n_terms, self.coordinates.basis
        common = basis @ shared[:n_terms]
        params = common + deviations @ basis.T
        if self.moderators is not None:
            params += np.outer(self.features @ shared[n_terms:], basis[:, self.fits.intercept])
        return common, params


def _skew(columns: Floats, tilt: Floats) -> Floats:
    """The change (M, d) in the targets that adds `tilt` to the scores."""
    unit = np.sqrt(np.einsum("gij,gij->g", columns, columns)).clip(1e-150)[:, None] * _SLIGHTEST
    identity = np.broadcast_to(np.eye(tilt.shape[1]), columns.shape)
    columns = stacks.joined(columns / unit[:, :, None])
    inverse = stacks.whiten(columns, stacks.joined(identity))[0]
    return apply(inverse.swapaxes(1, 2), apply(inverse, apply(columns, tilt / unit)))


def _whitener(shape: Floats, df: Floats) -> Floats:
    """A sandwich from few rows or clusters has directions that look falsely precise."""
    values, vectors = np.linalg.eigh(shape)
    trust = (1 / (1 + 2 * shape.shape[1] / df))[:, None]
    values = trust * values + (1 - trust) * np.maximum(values, 1.0)
    return (vectors / np.sqrt(values)[:, None, :]).swapaxes(1, 2)
