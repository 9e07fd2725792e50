"""GroupFits: all that fusion and inference know about the data."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.groupfit.densities import Shapes, merged
from molarstats.linalg.roots import appended, apply, row_squares
from molarstats.linalg.solve import Solution


@dataclass(frozen=True)
class Quadratic:
    """Each group's deviance, or its local approximation: floor + |target - root b|^2.

    Shapes: root (M, k, d), target (M, k), floor (M,). The information is root'root / dispersion.
    `pearson` (M,) takes the place of `floor` in Pearson's statistic. `scatter` (M, 2) holds the
    observed and the expected variance of the score, or zeros if they were not measured. `tilt`
    (M, d) is what Laplace's approximation adds to the score, if that was asked for.
    """

    root: Floats
    target: Floats
    floor: Floats
    pearson: Floats
    scatter: Floats
    tilt: Floats | None = None

    def deviance(self, params: Floats) -> Floats:
        return self.floor + row_squares(self.target - apply(self.root, params))

    def joined(self, other: "Quadratic", order: Ints) -> "Quadratic":
        """Append other groups, which have no tilt, then put all in `order`."""
        tilt = None if self.tilt is None else np.vstack([self.tilt, 0 * other.root[:, 0]])[order]
        pairs = list(zip(vars(self).values(), vars(other).values(), strict=True))[:5]
        root, target, floor, pearson, scatter = (appended(*pair)[order] for pair in pairs)
        return Quadratic(root, target, floor, pearson, scatter, tilt)


class Relinearize(Protocol):
    def __call__(self, params: Floats | None, error_root: Floats | None = None) -> Quadratic:
        """Approximate the deviance at `params` (M, d); the floor is NaN where that is impossible.

        None stands for the responses themselves. `error_root` (M, d, q) asks for the tilt.
        """


@dataclass(frozen=True)
class GroupFits:
    """The separate fits of M groups.

    Attributes
    ----------
    root, inverse : (M, k, d) and (M, d, k)
        A root of the unscaled information, zero beyond the rank, and its generalised inverse.
        The number of equations k is d; or, for the mixed model, the largest group's rows if fewer.
    target : (M, k)
        `root` times the estimate.
    estimable : (M, d)
    rank, sizes : (M,)
    nobs, weight_sums : (M,)
        Rows times their frequencies, and the sum of all prior weights.
    deviance, pearson : (M,)
        Both are the residual sum of squares in OLS.
    dispersion, dispersion_df : (M,)
        The group's own estimate, NaN if it has none; infinite degrees of freedom if it is known.
    perfect, converged, separated : (M,)
    center : (d,)
        Column means over the intercept's value; zero for the intercept, or all zero without one.
    intercept : int or None
    noise, noise_df : (M, k, k) and (M,), or None
        The robust covariance of `target`. None stands for dispersion times the identity.
    is_discrete : bool
        The family's nominal dispersion is 1.
    may_be_noisier : bool
        The dispersion is assumed, or comes from a GLM's own fits, which understate it.
    working_root, working_dispersion : (M, d, d) and (M,), or None
        For a survey or imputations, the weighted fit's root and residual variance. `root` and the
        known `dispersion` then hold a moderated inverse of `noise`, which stays as estimated.
    own_df : (M, d) or None
        The degrees of freedom of those fits' own errors.
    design_df, design_effect, term_effects : (M,), (M,) and (M, d), or None
        A survey's degrees of freedom, and its variance over that of a simple random sample: on
        average over all directions, and for each term. NaN where the design gives no variance.
    missing_information : (M, d) or None
        Rubin's fraction, if imputations were combined.
    constants : (M,) or None
        What minus twice the log likelihood holds beside the deviance, where that is known.
    shapes : Shapes or None
        For a GLM whose density has a dispersion, how it depends on that.
    by_deviance : bool
        Dispersions are estimated from the deviance, not from Pearson's statistic.
    are_proportions : bool
        The family is binomial, with a link that keeps the mean between 0 and 1.
    infers_dispersion : bool
        Covariances were given whole, and the dispersion in them is a guess from the intercept's.
    constant : (d,) or None
        The combination of columns that is 1 in every row, if there is no intercept and a method
        with random effects looked for one. `center` then holds the columns' means.
    jackknife : (M, k, k) or None
        A covariance of the `working` target that is corrected for leverage: HC3, or a survey's.
        With rows in memory it is made when first needed, by `Estimation.jackknifed`.
    fourths : (M,) or None
        With HC3, the sum of the squared shares that studentised residuals have in their squares.
    """

    root: Floats
    inverse: Floats
    target: Floats
    estimable: Bools
    rank: Ints
    sizes: Ints
    nobs: Floats
    weight_sums: Floats
    deviance: Floats
    pearson: Floats
    dispersion: Floats
    dispersion_df: Floats
    perfect: Bools
    converged: Bools
    separated: Bools
    center: Floats
    intercept: int | None
    noise: Floats | None = None
    noise_df: Floats | None = None
    is_discrete: bool = False
    may_be_noisier: bool = False
    working_root: Floats | None = None
    working_dispersion: Floats | None = None
    own_df: Floats | None = None
    design_df: Floats | None = None
    design_effect: Floats | None = None
    term_effects: Floats | None = None
    missing_information: Floats | None = None
    constants: Floats | None = None
    by_deviance: bool = False
    are_proportions: bool = False
    infers_dispersion: bool = False
    constant: Floats | None = None
    shapes: Shapes | None = None
    jackknife: Floats | None = None
    fourths: Floats | None = None

    @classmethod
    def from_least_squares(
        cls,
        solution: Solution,
        sizes: Ints,
        nobs: Floats,
        weight_sums: Floats,
        intercept: int | None,
        column_sums: Floats | None = None,
    ) -> "GroupFits":
        """Wrap solved least-squares problems, estimating each dispersion from its residual.

        Without `column_sums`, the centre weighs rows as the roots do.
        """
        center = np.zeros(solution.params.shape[1])
        if intercept is not None:
            if column_sums is None:
                column_sums = np.einsum("gi,gij->j", solution.root[:, :, intercept], solution.root)
            center = column_sums / column_sums[intercept]
            center[intercept] = 0.0
        df = np.maximum(nobs - solution.rank, 0.0)
        # Rounding alone leaves a residual of about 1e-16 times the size of the fitted terms.
        magnitude = row_squares(apply(np.abs(solution.root), np.abs(solution.params)))
        return cls(
            solution.root, solution.inverse, solution.target, solution.estimable, solution.rank,
            sizes, nobs, weight_sums,
            deviance=solution.residual,
            pearson=solution.residual,
            dispersion=solution.residual / np.where(df > 0, df, np.nan),
            dispersion_df=df,
            perfect=solution.residual <= 1e-27 * magnitude,
            converged=np.ones(len(sizes), dtype=bool),
            separated=np.zeros(len(sizes), dtype=bool),
            center=center,
            intercept=intercept,
        )  # fmt: skip

    @property
    def n_groups(self) -> int:
        return len(self.target)

    @property
    def n_terms(self) -> int:
        return len(self.center)

    @property
    def is_design_based(self) -> bool:
        return self.design_df is not None

    @property
    def is_imputed(self) -> bool:
        return self.missing_information is not None

    @property
    def has_likelihood(self) -> bool:
        """Whether the roots and deviances are a likelihood's: not for a survey or imputations."""
        return self.working_root is None

    @property
    def working(self) -> "GroupFits":
        """The weighted fits that a survey's or imputations' information was made from."""
        if self.working_root is None or self.working_dispersion is None:
            return self
        turn = self.working_root @ self.inverse
        outside = np.eye(self.n_terms) * (np.arange(self.n_terms) >= self.rank[:, None, None])
        return replace(
            self, root=self.working_root, inverse=self.inverse @ np.linalg.inv(turn + outside),
            target=apply(turn, self.target), dispersion=self.working_dispersion,
            dispersion_df=self.df_resid, noise=None, noise_df=None, working_root=None,
        )  # fmt: skip

    @property
    def df_resid(self) -> Floats:
        return np.maximum(self.nobs - self.rank, 0.0)

    @property
    def quadratic(self) -> Quadratic:
        floor, unmeasured = np.nan_to_num(self.deviance), np.zeros((self.n_groups, 2))
        return Quadratic(self.root, self.target, floor, self.pearson, unmeasured)

    @property
    def density(self) -> Shapes:
        """The `shapes`, or else those of normal rows; no rows at all if the family is discrete."""
        counts = self.nobs * (not self.is_discrete)
        return self.shapes or Shapes(np.arange(self.n_groups), 0 * counts, counts, 0.0)

    @cached_property
    def solution(self) -> Floats:
        """Coefficients (M, d) that maximise each likelihood; unique only where estimable."""
        return apply(self.inverse, self.target)

    @property
    def params(self) -> Floats:
        """Each group's own estimates (M, d), NaN where not estimable."""
        return np.where(self.estimable, self.solution, np.nan)

    @cached_property
    def unscaled_variance(self) -> Floats:
        """The diagonal (M, d) of the inverse information at dispersion 1."""
        return np.where(self.estimable, row_squares(self.inverse), np.nan)

    def with_known_dispersion(self, dispersion: Floats | float) -> "GroupFits":
        known = np.broadcast_to(np.asarray(dispersion, dtype=float), self.n_groups).copy()
        return replace(self, dispersion=known, dispersion_df=np.full(self.n_groups, np.inf))

    def joined(self, other: "GroupFits", order: Ints) -> "GroupFits":
        """Append another set of groups, then put all in `order`. The centre stays this one's."""
        per_group: dict[str, Any] = {}
        for name in {field.name for field in fields(self)} - {"center", "constant"}:
            if isinstance(mine := getattr(self, name), np.ndarray):
                theirs = getattr(other, name)
                per_group[name] = None if theirs is None else appended(mine, theirs)[order]
        places = np.split(np.argsort(order), [self.n_groups])
        shapes = self.shapes and merged([self.shapes, other.density], places)
        return replace(self, **per_group, shapes=shapes)
