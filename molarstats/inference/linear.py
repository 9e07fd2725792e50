"""A finished fit of the mixed model, which given its outlying cells is linear in the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from molarstats.arrays import TINY, Bools, Floats
from molarstats.fusion import random_effects
from molarstats.fusion.base import Covariance, Fusion
from molarstats.fusion.mixture import Mixture
from molarstats.fusion.molar.screen import estimated_terms
from molarstats.groupfit.effects import sandwiched
from molarstats.groupfit.fits import GroupFits
from molarstats.hierarchy import posterior
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.equations import Pattern
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Marginal, Objective
from molarstats.hierarchy.model import Model, RandomEffects
from molarstats.inference.satterthwaite import Satterthwaite
from molarstats.inference.uncertainty import cell_df
from molarstats.linalg import stacks
from molarstats.linalg.roots import add_diagonal


@dataclass(frozen=True)
class Linear:
    """The `groups` with their outlying cells' `pattern`, in working coordinates."""

    groups: Groups
    pattern: Pattern
    effects: RandomEffects

    @classmethod
    def of(cls, fits: GroupFits, fusion: Fusion) -> "Linear":
        assert fusion.normal is not None
        groups = random_effects.resumed(fits, fusion)
        estimated = estimated_terms(fusion.deviates, fits, len(groups.start))
        return cls(groups, Pattern.of(groups.equations, fusion.deviates, estimated), fusion.normal)

    @cached_property
    def model(self) -> Model:
        """With all terms in which groups may differ, whether they were found to or not."""
        effects = self.effects
        is_full = np.count_nonzero(np.tril(effects.covariance, -1)) > 0
        is_full &= effects.varying.sum() <= 2 * random_effects.MOST_CORRELATED
        objective = Objective(effects.reml, effects.estimates_scale)
        return Model(effects.varying, objective, correlation_penalty=0.0 if is_full else None)

    @cached_property
    def at(self) -> Marginal:
        varying = self.effects.varying
        covariance = self.effects.covariance[np.ix_(varying, varying)]
        return Marginal.at(self.pattern.reduced(varying), self.model.objective, covariance)

    @cached_property
    def shared_root(self) -> Floats:
        """A root (d, r) of the user's shared vector's covariance, if the model holds."""
        return self.effects.basis @ self.at.shared_root[: len(self.effects.basis)]

    def model_df(self, contrasts: Floats) -> Floats:
        """Satterthwaite's degrees of freedom (k,) of the model's variance of `contrasts` (k, d)."""
        return self._satterthwaite.df(contrasts)

    @cached_property
    def _satterthwaite(self) -> Satterthwaite:
        at = self.at
        scale_df = at.df if at.objective.estimates_scale else np.inf
        if self.groups.fits.noise is not None:
            scale_df = self.groups.noise.df.sum()
        return Satterthwaite.of(at, self.model.blocks, self.shared_root, scale_df)

    @cached_property
    def _shape(self) -> Floats | None:
        """The covariance of the equations' noise, where not weighted by it; all terms then vary."""
        return self.groups.shape if self.effects.dispersions.working_independence else None

    @cached_property
    def _gains(self) -> tuple[Floats, Floats]:
        return posterior.gains(self.pattern, self.effects.varying, self.at.covariance)

    @cached_property
    def modelled(self) -> Floats | None:
        """The shared covariance (r, r) in the directions of `shared_root`; None if it is I."""
        if self._shape is None:
            return None
        influence = stacks.times(
            self.groups.equations.columns @ self._gains[1], self.at.shared_root
        )
        extra = sandwiched(influence.swapaxes(1, 2), self._shape - np.eye(self._shape.shape[1]))
        values, vectors = np.linalg.eigh(add_diagonal(extra.sum(axis=0), 1.0))
        return (vectors * values.clip(1e-12)) @ vectors.T

    @cached_property
    def _own_noise(self) -> Floats:
        """G G' (M, q, q): what a group's own noise makes of the error of its estimate."""
        return sandwiched(self._gains[0], self._shape)

    @cached_property
    def measured(self) -> tuple[Floats, Floats, Mixture]:
        """Each slope's distance from its fit and its precision (M, q), and a mixture for them.

        A cell is measured with the group's other cells held, so that missed deviations add to the
        error of a prediction only as much as they would change it.
        """
        fits = self.groups.fits
        varying = self.effects.varying
        outlying = self.pattern.outlying[:, varying]
        precision = self.at.cell_information.copy()
        distance = self.at.scores[:, :, 0] / np.where(precision > 0, precision, np.inf)
        if self._shape is not None:
            noise = self.groups.noise
            effect = noise.variance / (fits.unscaled_variance * noise.dispersion[:, None])
            precision /= np.nan_to_num(effect, nan=1.0)
        distance[outlying] = posterior.deviations(self.at)[self.pattern.outlying]
        precision[outlying] = 1 / np.einsum("gii->gi", self._own_noise)[outlying].clip(TINY)
        precision *= ~is_level(fits)[varying]
        return distance, precision, Mixture.fitted(distance, precision, self.groups.tail_df)

    def cell_errors(self, chosen: Bools | None) -> tuple[Covariance, Floats]:
        """G G' + L (shared covariance + Sigma + H) L', and the degrees of freedom (M, d).

        H is the Kackar-Harville term. With `chosen` (M, d), the outlying cells that the data chose,
        it is at least each cell's posterior mean squared error under the `measured` mixture.
        """
        basis = self.effects.basis
        varying = self.effects.varying
        outlying = self.pattern.outlying[:, varying]
        loading = self._gains[1]
        missed = posterior.kackar_harville_cells(self.at, ~is_level(self.groups.fits))
        own = self._own_noise.copy(order="K")
        if chosen is not None:
            distance, precision, mixture = self.measured
            mean, variance = mixture.posterior(distance, precision, self.groups.tail_df)
            unseen = (mean - outlying * distance) ** 2 + variance
            unseen = np.maximum(unseen - outlying * np.einsum("gii->gi", own), 0.0)
            missed = np.maximum(missed, unseen * ~outlying)
            add_diagonal(own, unseen * chosen[:, varying])
        own += posterior.carried(loading, varying, self.at.covariance, missed)
        root = self.at.shared_root[: len(basis)]
        shared = root @ root.T if self.modelled is None else root @ self.modelled @ root.T
        covariance = Covariance(shared, loading, own, basis, varying)
        own_noise = covariance.diagonals(self._own_noise)
        return covariance, cell_df(covariance, own_noise, self.groups.noise)
