"""The one sandwich over groups, with its degrees of freedom."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from molarstats.arrays import MOST_DF, TINY, Floats
from molarstats.hierarchy.curvature import expected_curvature
from molarstats.hierarchy.marginal import Marginal
from molarstats.hierarchy.posterior import noise_scores
from molarstats.hierarchy.structures import Correlated, solve_scaled
from molarstats.linalg import stacks
from molarstats.linalg.roots import add_diagonal, row_squares

# With more, tests are too cautious where slopes are common, and too bold where they barely vary.
_MODEL_WEIGHT = 0.25


@dataclass(frozen=True)
class Sandwich:
    """The groups' contributions to a least-squares estimate, which show its true error.

    Attributes
    ----------
    columns : (M, rows, r)
        Whitened, in directions in which the model gives the estimate unit covariance.
    residual : (M, rows, 1)
    """

    columns: Floats
    residual: Floats

    @classmethod
    def of(cls, at: Marginal) -> "Sandwich":
        columns = at.reduced.completed(at.whitened, at.to_directions)
        return cls(columns, at.reduced.completed(at.whitened, at.to_residuals[:, :1]))

    @cached_property
    def scores(self) -> Floats:
        """Each group's influence g (M, r) on the estimate."""
        return stacks.cross(self.columns, self.residual)[:, :, 0]

    @cached_property
    def leverage(self) -> Floats:
        """Each group's share A (M, r, r) of the information."""
        return stacks.cross(self.columns, self.columns)

    def absorbed(self, covariance: Floats | None = None) -> Floats:
        """sum A C A (r, r), where C is the identity by default. No A is formed: it may be large."""
        total = np.zeros((self.columns.shape[2],) * 2)
        for part in stacks.parts(self.columns):
            columns = self.columns[part]
            weighted = columns if covariance is None else stacks.times(columns, covariance)
            inner = stacks.product(weighted, columns.swapaxes(1, 2))
            total += stacks.gram(columns, stacks.product(inner, columns))
        return total

    @cached_property
    def _plainly_absorbed(self) -> Floats:
        return self.absorbed()

    @cached_property
    def _restoring(self) -> Floats:
        """B = [I - (1 - w) sum A²]^(-1/2), which makes `covariance` unbiased under the model."""
        absorbed, vectors = np.linalg.eigh(self._plainly_absorbed)
        return (vectors / np.sqrt(1 - (1 - _MODEL_WEIGHT) * absorbed.clip(0, 1))) @ vectors.T

    def covariance(self, modelled: Floats | None) -> Floats:
        """B [sum g g' + w sum A C A] B, for the `modelled` covariance C (r, r), or the identity.

        The fit absorbs A C A of each g g'. The model supplies the share w of that, and B the rest,
        so that a term that one group determines gets the model's variance.
        """
        absorbed = self._plainly_absorbed if modelled is None else self.absorbed(modelled)
        total = self.scores.T @ self.scores + _MODEL_WEIGHT * absorbed
        return self._restoring @ total @ self._restoring

    def df(self, root: Floats, model_df: float, contrasts: Floats) -> Floats:
        """Bell and McCaffrey's (2002) df (k,) for `contrasts` (k, d), given the model's `root`.

        The estimated variance is a quadratic form e'Ae in unit errors, with tr(A) = 1, so that
        df = 1 / tr(A²). Here 1 / sqrt(df) is sqrt(tr(A²)) of the scores' part, plus the model's
        share of the estimate over sqrt(model_df).
        """
        directions = contrasts @ root
        units = self._restoring @ directions.T / np.sqrt(row_squares(directions)).clip(TINY)
        n_parts = units.shape[1] // (self.columns.shape[1] + 1) + 1  # none larger than the columns
        return np.hstack([self._df(part, model_df) for part in np.array_split(units, n_parts, 1)])

    def _df(self, units: Floats, model_df: float) -> Floats:
        moved = stacks.cross(self.columns, stacks.times(self.columns, units))
        shares = np.einsum("gik,ik->gk", moved, units)
        absorbed = np.einsum("gik,gik->gk", moved, moved)
        each = np.ascontiguousarray(moved.transpose(2, 1, 0))
        each = each if each.shape[1] < each.shape[2] else each.swapaxes(1, 2)
        overlaps = ((each @ each.swapaxes(1, 2)) ** 2).sum(axis=(1, 2))
        of_scores = (shares * (shares - 2 * absorbed)).sum(axis=0) + overlaps
        of_model = _MODEL_WEIGHT * absorbed.sum(axis=0) / np.sqrt(model_df)
        return 1 / np.maximum((np.sqrt(of_scores.clip(0)) + of_model) ** 2, 1 / MOST_DF)


def through_weights(at: Marginal, slopes: Floats) -> Floats:
    """I - sum t a' (r, r), for `noise_scores` t, and log dispersions with `slopes` a (M, d).

    Groups that agree with the pilot fit get more weight, so its error carries over. This is the
    weights' part of the derivative of the estimating equations (Stefanski and Boos 2002).
    """
    moves = slopes @ at.shared_root[: slopes.shape[1]]
    return add_diagonal(-noise_scores(at).T @ moves, 1.0)


def kenward_roger(at: Marginal) -> Floats | float:
    """What estimating correlations adds (r, r) to a shared covariance that the model says is I.

    With correlations, a group-level term is in effect adjusted for the groups' other deviations, by
    a regression over few groups. If that takes a share s of their degrees of freedom, the true
    variance is 1 / (1 - s)² times the apparent one. Kenward and Roger (1997) add 2 s; the next
    term, 3 s², matters with few groups. Variances alone add next to nothing.
    """
    varies = np.diag(at.covariance) > 0
    if np.count_nonzero(at.covariance) == varies.sum() or not len(at.solution):
        return 0.0
    structure = Correlated(np.ones(len(varies)))
    used = structure.sums(np.outer(varies, varies)) > 0
    # How the shared vector moves with each parameter, whose covariance is 2 over the curvature.
    moves = np.tensordot(at.overlap, at.scores[:, :, 0], (0, 0))
    slopes = np.array([structure.sums(move + move.T) / 2 for move in moves])[:, used]
    curvature = expected_curvature(at, structure)[np.ix_(used, used)]
    shares, vectors = np.linalg.eigh(2 * slopes @ solve_scaled(curvature, slopes.T))
    return (vectors * shares * (2 + 3 * shares.clip(0, 1))) @ vectors.T
