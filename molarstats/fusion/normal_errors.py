"""Errors of a fit of the normal model, which given its free cells is linear in the data."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import TINY, Bools, Floats
from molarstats.fusion import normal
from molarstats.fusion.base import Covariance, Fusion
from molarstats.fusion.hidden import Hidden
from molarstats.fusion.uncertainty import cell_df
from molarstats.groupfit.effects import Noise, sandwiched
from molarstats.groupfit.fits import GroupFits
from molarstats.hierarchy import posterior
from molarstats.hierarchy.components import variance_limits
from molarstats.hierarchy.correlation_errors import of_correlations
from molarstats.hierarchy.equations import Pattern
from molarstats.hierarchy.errors import Scatter, doubt, doubt_of_slopes
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Marginal, Objective
from molarstats.hierarchy.model import Model, shape_of
from molarstats.hierarchy.structures import Structure
from molarstats.linalg import stacks
from molarstats.linalg.roots import add_diagonal, square_root


@dataclass(frozen=True)
class Linear:
    """A fit's `covariance` (d, d) of the normal part and its `pattern`, in working coordinates."""

    groups: Groups
    pattern: Pattern
    covariance: Floats
    objective: Objective

    @classmethod
    def of(cls, fits: GroupFits, fusion: Fusion, noise: Noise | None = None) -> "Linear":
        assert fusion.normal is not None
        groups = normal.resumed(fits, fusion)
        objective = Objective(fusion.normal.reml, fusion.normal.estimates_scale)
        pattern = Pattern.of(groups.equations, fusion.deviates)
        return cls(groups, pattern, fusion.normal.covariance, objective)

    @cached_property
    def at(self) -> Marginal:
        """The likelihood, able to score every term in which groups may differ."""
        varying = self.groups.coordinates.varying
        reduced = self.pattern.reduced(varying, keeps_all=True)
        return Marginal.at(reduced, self.objective, self.covariance[np.ix_(varying, varying)])

    @cached_property
    def shared_root(self) -> Floats:
        """A root (d, r) of the user's shared vector's covariance, if the model holds."""
        return self.groups.coordinates.basis @ self.at.shared_root[: len(self.covariance)]

    @cached_property
    def structure(self) -> Structure:
        """That of the covariance over the terms in which groups may differ."""
        is_full = shape_of(self.covariance, self.groups.fits.intercept) == "full"
        varying = self.groups.coordinates.varying
        is_full &= varying.sum() <= 2 * normal.MOST_CORRELATED
        return Model(varying, self.objective, pull=0.0 if is_full else None).structure(
            self.at.reduced
        )

    def spread_limits(self, alpha: float) -> tuple[Floats, Floats]:
        """Limits (d,) for the standard deviations of `normal.spreads`; zero for a common term."""
        coordinates, limits = self.groups.coordinates, np.zeros((2, len(self.covariance)))
        varying = coordinates.varying
        if varying.any():
            rows = normal.spread_rows(self.groups.fits, coordinates.basis)[np.ix_(varying, varying)]
            limits[:, varying] = np.sqrt(variance_limits(self.at, self.structure, rows, alpha))
        return limits[0], limits[1]

    def log_likelihood(self, reml: bool) -> float:
        """The marginal log likelihood at the fit, by Laplace's approximation for a GLM."""
        groups, fits = self.groups, self.groups.fits
        assert fits.constants is not None
        plain = groups.at(replace(groups.quadratic, tilt=None)).equations
        pattern = Pattern.of(plain, self.pattern.free, np.zeros(len(plain.start), dtype=bool))
        varies = np.diag(self.covariance) > 0
        at = Marginal.at(
            pattern.reduced(varies), Objective(False), self.covariance[np.ix_(varies, varies)]
        )
        total = at.deviance + fits.constants.sum()
        if fits.is_discrete:
            total -= plain.nobs * np.log(2 * np.pi)
        else:
            total += fits.nobs @ np.log(groups.noise.dispersion)
        if reml:
            root = self.shared_root * np.sqrt(2 * np.pi)
            total -= 2 * np.linalg.slogdet(root)[1]
        return float(-total / 2)

    @cached_property
    def _shape(self) -> Floats | None:
        """The covariance of the equations' noise, where they are not weighted by it."""
        return None if self.groups.given_noise is None else self.groups.shape

    def _modelled(self, loading: Floats) -> Floats:
        """The shared covariance (r, r) in the directions of `shared_root`."""
        identity = np.eye(self.shared_root.shape[1])
        if self._shape is None:
            return identity
        pulls = stacks.times(self.groups.equations.columns @ loading, self.at.shared_root)
        extra = sandwiched(pulls.swapaxes(1, 2), self._shape - np.eye(self._shape.shape[1]))
        values, vectors = np.linalg.eigh(identity + extra.sum(axis=0))
        return (vectors * values.clip(1e-12)) @ vectors.T

    def shared_errors(self) -> tuple[Floats, Floats]:
        """The covariance's root (d, r) by the sandwich over groups, and its df (d,)."""
        modelled = None if self._shape is None else self._modelled(self._maps[1])
        return by_scatter(self.at, self.groups, modelled)

    @cached_property
    def _maps(self) -> tuple[Floats, Floats]:
        """From a group's residual to its deviation, and from an error in its mean to its own."""
        every = np.ones(len(self.covariance), dtype=bool)
        gain = posterior.gains(self.pattern, posterior.embedded(self.covariance, every))
        return gain, add_diagonal(-stacks.product(gain, self.groups.equations.columns), 1.0)

    def cell_errors(self, chosen: Bools | None) -> tuple[Covariance, Floats]:
        """The cells' covariance and degrees of freedom (M, d).

        With `chosen` (M, d), the free cells that the data chose, they allow for wrong choices.
        """
        coordinates, (gain, loading) = self.groups.coordinates, self._maps
        varying, basis = coordinates.varying, coordinates.basis
        own = sandwiched(gain, self._shape)
        own_noise = np.einsum("gij,ij->gi", stacks.times(own, basis.T).swapaxes(1, 2), basis)
        information, missed = np.zeros((2, *self.pattern.free.shape))
        information[:, varying] = self.at.cell_information
        missed[:, varying] = missed_by_variances(self.at, ~normal.is_level(self.groups.fits))
        if chosen is not None:
            unseen = self._unseen(information, np.diagonal(own, axis1=1, axis2=2))
            missed = np.maximum(missed, unseen * ~self.pattern.free)
            add_diagonal(own, unseen * chosen)
        carried = stacks.times(loading, self.covariance) + loading * missed[:, None, :]
        own = own + stacks.product(carried, loading.swapaxes(1, 2))
        root = self.at.shared_root[: len(basis)]
        covariance = Covariance(root @ self._modelled(loading) @ root.T, loading, own, basis)
        return covariance, cell_df(covariance, own_noise, self.groups.noise)

    def _unseen(self, information: Floats, own_variance: Floats) -> Floats:
        """Each cell's mean squared error (M, d) beyond what the model explains.

        A cell is measured with the group's other cells held, so that missed deviations add to the
        error of a prediction only as much as they would change it.
        """
        free, varying = self.pattern.free, self.groups.coordinates.varying
        scores = np.zeros(free.shape)
        scores[:, varying] = self.at.scores[:, :, 0]
        precision = np.where(free, 1 / own_variance.clip(TINY), information)
        precision *= ~normal.is_level(self.groups.fits)
        if self._shape is not None:
            noise = self.groups.noise
            effect = noise.variance / (
                self.groups.fits.unscaled_variance * noise.dispersion[:, None]
            )
            precision /= np.where(free, 1.0, np.nan_to_num(effect, nan=1.0))
        distance = scores / np.where(information > 0, information, np.inf)
        distance = np.where(free, posterior.deviations(self.at), distance)
        hidden = Hidden.behind(distance, precision, self.groups.tail_df)
        squares = (hidden.mean - free * distance) ** 2 + hidden.variance
        return np.maximum(squares - free * own_variance, 0.0)


def missed_by_variances(at: Marginal, slopes: Bools) -> Floats:
    """The variance (M, q) that cells gain because the normal part's are estimated."""
    information, slopes = at.cell_information, slopes[at.reduced.varying]
    missed = doubt(information)
    missed[:, slopes] = doubt_of_slopes(
        at.scores[:, slopes, 0], information[:, slopes], np.diag(at.covariance)[slopes]
    )
    return missed


def by_scatter(
    at: Marginal, groups: Groups, modelled: Floats | None = None
) -> tuple[Floats, Floats]:
    """A root (d, r) of the shared covariance by the sandwich over groups, and its df (d,)."""
    fits, scatter = groups.fits, Scatter.of(at)
    root = groups.coordinates.basis @ at.shared_root[: fits.n_terms]
    model_df = fits.n_groups - 1 if fits.n_groups > 1 else min(groups.noise.df.sum(), 1e12)
    covariance = scatter.covariance(modelled) + of_correlations(at)
    return root @ square_root(covariance), scatter.df(root, model_df)
