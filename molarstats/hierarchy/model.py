"""Fit the normal model of groups: shared + normal part + free cells."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.groupfit.fits import Quadratic
from molarstats.hierarchy import posterior
from molarstats.hierarchy.dispersions import Dispersions
from molarstats.hierarchy.equations import Pattern, Reduced
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.marginal import Marginal, Objective
from molarstats.hierarchy.optimizer import Record, minimize, moment_estimate
from molarstats.hierarchy.structures import Correlated, Diagonal, Structure


@dataclass(frozen=True)
class Model:
    """What is fitted.

    Attributes
    ----------
    normal : (d,)
        The terms of the normal part.
    free : (M, d) or None
    pull : float or None
        None for independent terms; otherwise the weight, in groups, that pulls their
        correlations toward zero.
    estimated : (d,) or None
        The shared coefficients that may move from their start; all by default.
    covariance : (d, d) or None
        The normal part's working covariance, if it is given and not estimated.
    """

    normal: Bools
    objective: Objective
    free: Bools | None = None
    pull: float | None = None
    estimated: Bools | None = None
    covariance: Floats | None = None

    def structure(self, reduced: Reduced) -> Structure:
        if self.pull is None or reduced.n_varying < 2:
            return Diagonal()
        effects = reduced.table[:, :, : reduced.n_varying]
        information = np.einsum("gij,gij->j", effects, effects)
        return Correlated(1 / np.where(information > 0, information, 1.0), self.pull)


@dataclass(frozen=True)
class Effort:
    """The fall in deviance at which to stop, and the most steps or passes over the rows."""

    tolerance: float
    maxiter: int = 100
    progress: bool | None = False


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
        effort: Effort,
        start: Floats | None = None,
        pattern: Pattern | None = None,
    ) -> "Fit":
        """Fit from a covariance `start` (d, d). `pattern` saves projecting out the same cells."""
        pattern = pattern or Pattern.of(groups.equations, model.free, model.estimated)
        reduced, block = pattern.reduced(model.normal), np.ix_(model.normal, model.normal)
        if model.covariance is not None:
            at = Marginal.at(reduced, model.objective, model.covariance[block])
            return cls(groups, model, at, Record(effort.tolerance, 0.0, 0, 1, True))
        structure = model.structure(reduced)
        first = moment_estimate(reduced, structure) if start is None else start[block]
        at = Marginal.at(reduced, model.objective, first)
        return cls(groups, model, *minimize(at, structure, effort.tolerance, effort.maxiter))

    @property
    def covariance(self) -> Floats:
        """Of the normal part (d, d), in working coordinates and relative to the scale."""
        covariance = np.zeros((len(self.model.normal),) * 2)
        covariance[np.ix_(self.model.normal, self.model.normal)] = self.at.covariance
        return covariance

    @cached_property
    def deviations(self) -> Floats:
        return posterior.deviations(self.at)

    @cached_property
    def _user_scale(self) -> tuple[Floats, Floats]:
        return self.groups.params(self.groups.start + self.at.step, self.deviations)

    @property
    def shared(self) -> Floats:
        return self._user_scale[0]

    @property
    def params(self) -> Floats:
        return self._user_scale[1]

    def correlations_spent(self) -> float:
        """The effective number of correlations: each counts as the data outweigh the pull."""
        structure = self.model.structure(self.at.reduced)
        if not isinstance(structure, Correlated):
            return 0.0
        information = self.at.information
        own = np.diagonal(information, axis1=1, axis2=2)
        data = own.T @ own + np.einsum("gij,gij->ij", information, information)
        variances = np.diag(self.at.covariance) + structure.resolution
        shares = data / (data + structure.pull / np.outer(variances, variances))
        return float(np.tril(shares, -1).sum())

    def joint_dispersions(self, quadratic: Quadratic, is_single: bool = False) -> Dispersions:
        """The noise that this fit's residuals show."""
        fits = self.groups.fits
        spent = posterior.spent_df(self.at, fits.nobs)
        return Dispersions.joint(fits, quadratic, self.params, spent, is_single)

    def held(self, move: Floats | float = 0.0, covariance: Floats | None = None) -> "Fit":
        """The groups' fit alone, given a `move` (p,) of the shared vector and a covariance."""
        groups = replace(self.groups, start=self.groups.start + self.at.step + move)
        model = replace(
            self.model,
            estimated=np.zeros(len(groups.start), dtype=bool),
            covariance=self.covariance if covariance is None else covariance,
        )
        return Fit.of(groups, model, Effort(0.0))

    def changed(self, effort: Effort, **changes: object) -> "Fit":
        """Fit another model to the same groups, starting from this covariance."""
        model = replace(self.model, **changes)  # type: ignore[arg-type]
        if set(changes) <= {"pull"} and (model.pull is not None or self.model.pull is None):
            structure = model.structure(self.at.reduced)
            found = minimize(self.at, structure, effort.tolerance, effort.maxiter)
            return Fit(self.groups, model, *found)
        pattern = self.at.reduced.pattern
        is_same = model.free is None or np.array_equal(model.free, pattern.free)
        start = self.covariance if model.pull is not None else np.diag(np.diag(self.covariance))
        return Fit.of(self.groups, model, effort, start, pattern if is_same else None)


@dataclass(frozen=True)
class NormalPart:
    """What is kept of a fitted normal part.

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
    """Name the shape that a normal part's covariance (d, d) came out with."""
    varies = np.diag(covariance) > 0
    if not (varies & (np.arange(len(varies)) != level)).any():
        return "level"
    return "diagonal" if np.count_nonzero(covariance) == varies.sum() else "full"
