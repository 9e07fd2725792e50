"""Fit the mixed model of groups: shared coefficients + random effects + outlying cells."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.groupfit.fits import Quadratic
from molarstats.hierarchy import posterior
from molarstats.hierarchy.curvature import expected_curvature, step_curvature
from molarstats.hierarchy.dispersions import Dispersions, is_estimated
from molarstats.hierarchy.equations import Pattern, Reduced
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Marginal, Objective
from molarstats.hierarchy.optimizer import OptimizerSettings, Record, minimize
from molarstats.hierarchy.structures import Correlated, Diagonal


@dataclass(frozen=True)
class Model:
    """What is fitted.

    Attributes
    ----------
    random : (d,)
        The terms that have random effects.
    outlying : (M, d) or None
        The cells that are fixed effects.
    correlation_penalty : float or None
        None for independent terms; otherwise the weight, in groups, that shrinks their
        correlations toward zero.
    estimated : (d,) or None
        The shared coefficients that may move from their start; all by default.
    covariance : (d, d) or None
        The random effects' working covariance, if it is given and not estimated.
    """

    random: Bools
    objective: Objective
    outlying: Bools | None = None
    correlation_penalty: float | None = None
    estimated: Bools | None = None
    covariance: Floats | None = None

    @property
    def blocks(self) -> Ints:
        """For each random term, a number that it shares with those it is correlated with."""
        return np.arange(self.random.sum()) * (self.correlation_penalty is None)

    def structure(self, reduced: Reduced) -> Diagonal | Correlated:
        if self.correlation_penalty is None or reduced.n_varying < 2:
            return Diagonal()
        effects = reduced.table[:, :, : reduced.n_varying]
        information = np.einsum("gij,gij->j", effects, effects)
        return Correlated(1 / np.where(information > 0, information, 1.0), self.correlation_penalty)


@dataclass(frozen=True)
class Fit:
    """A model at the minimum of its objective, for one quadratic likelihood."""

    groups: Groups
    model: Model
    at: Marginal
    record: Record

    @classmethod
    def of(
        cls,
        groups: Groups,
        model: Model,
        control: OptimizerSettings,
        start: Floats | None = None,
        pattern: Pattern | None = None,
    ) -> "Fit":
        """Fit from a covariance `start` (d, d). `pattern` saves projecting out the same cells."""
        pattern = pattern or Pattern.of(groups.equations, model.outlying, model.estimated)
        reduced = pattern.reduced(model.random)
        block = np.ix_(model.random, model.random)
        if model.covariance is not None:
            at = Marginal.at(reduced, model.objective, model.covariance[block])
            return cls(groups, model, at, Record(control.tolerance, 0.0, 0, 1, True))
        structure = model.structure(reduced)
        first = _moment_estimate(reduced, structure) if start is None else start[block]
        at = Marginal.at(reduced, model.objective, first)
        return cls(groups, model, *minimize(at, structure, step_curvature, control))

    @property
    def covariance(self) -> Floats:
        """Of the random effects (d, d), in working coordinates and relative to the scale."""
        covariance = np.zeros((len(self.model.random),) * 2)
        covariance[np.ix_(self.model.random, self.model.random)] = self.at.covariance
        return covariance

    @property
    def pattern(self) -> Pattern:
        return self.at.reduced.pattern

    @cached_property
    def deviations(self) -> Floats:
        return posterior.deviations(self.at)

    @property
    def working_shared(self) -> Floats:
        return self.groups.start + self.at.step

    @cached_property
    def params(self) -> Floats:
        return self.groups.params(self.working_shared, self.deviations)

    def joint_dispersions(self, quadratic: Quadratic, is_single: bool = False) -> Dispersions:
        """The noise that this fit's residuals show."""
        fits = self.groups.fits
        spent = posterior.spent_df(self.at, fits.nobs)
        found = Dispersions.joint(fits, quadratic, self.params, spent, is_single)
        if is_single or not is_estimated(fits) or fits.noise is not None:
            return found
        falls = posterior.noise_scores(self.at) @ np.linalg.pinv(self.at.shared_root)
        relative = self.groups.noise.dispersion / (found.variances * found.df)
        return replace(found, slopes=-2 * relative[:, None] * falls)

    def held(self, move: Floats | float = 0.0, covariance: Floats | None = None) -> "Fit":
        """The groups' fit alone, given a `move` (p,) of the shared vector and a covariance."""
        groups = replace(self.groups, start=self.working_shared + move)
        model = replace(
            self.model,
            estimated=np.zeros(len(groups.start), dtype=bool),
            covariance=self.covariance if covariance is None else covariance,
        )
        return Fit.of(groups, model, OptimizerSettings(0.0))

    def continued(self, control: OptimizerSettings, penalty: float | None) -> "Fit":
        """Go on from here, with this correlation `penalty`."""
        model = replace(self.model, correlation_penalty=penalty)
        structure = model.structure(self.at.reduced)
        return Fit(self.groups, model, *minimize(self.at, structure, step_curvature, control))


def _moment_estimate(reduced: Reduced, structure: Diagonal | Correlated) -> Floats:
    """One scoring step from no variation at all, which is Rao's (1971) MINQUE(0)."""
    zero = np.zeros((reduced.n_varying,) * 2)
    if not zero.size:
        return zero
    at = Marginal.at(reduced, Objective(), zero)
    curvature = expected_curvature(at, structure)
    return structure.best(zero, structure.sums(at.gradient), curvature, 1.0)[0]


@dataclass(frozen=True)
class RandomEffects:
    """What is kept of the main grouping's fitted random effects.

    Attributes
    ----------
    basis, varying : (d, d) and (d,)
        As in `Coordinates`.
    covariance : (d, d)
        In working coordinates.
    dispersions : Dispersions
        The noise that the fit worked with, before any design effect.
    variation : {"level", "diagonal", "full"}
    reml, estimates_scale : bool
    record : Record
    level_slopes : (d,) or None
        How the level follows a group's means of the working columns.
    """

    basis: Floats
    varying: Bools
    covariance: Floats
    dispersions: Dispersions
    variation: str
    reml: bool
    estimates_scale: bool
    record: Record
    level_slopes: Floats | None = None


def shape_of(covariance: Floats, level: int | None) -> str:
    """Name the shape that the random effects' covariance (d, d) came out with."""
    varies = np.diag(covariance) > 0
    if not (varies & (np.arange(len(varies)) != level)).any():
        return "level"
    return "diagonal" if np.count_nonzero(covariance) == varies.sum() else "full"
