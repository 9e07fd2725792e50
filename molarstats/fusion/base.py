"""What every fusion method takes and gives."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import VALUES_IN_CACHE, Bools, Floats, Ints
from molarstats.groupfit.fits import Quadratic
from molarstats.groupfit.serial import Rho
from molarstats.hierarchy.joint.model import JointFit
from molarstats.hierarchy.model import RandomEffects
from molarstats.linalg import stacks
from molarstats.linalg.roots import apply, row_squares


@dataclass(frozen=True)
class Covariance:
    """Errors of the final estimates: group m's is loading[m] @ (shared error) + its own error.

    Attributes
    ----------
    shared, loading, own : (d, d), (M, q, d) and (M, q, q)
        Own errors are independent.
    basis : (d, d) or None
        The errors are those of coefficients that it maps to the user's: on the user's scale a
        prediction from a year and its square would be lost in rounding.
    varying : (d,) or None
        The q terms that `loading` and `own` describe; all by default. The others have the shared
        error and no other.
    """

    shared: Floats
    loading: Floats
    own: Floats
    basis: Floats | None = None
    varying: Bools | None = None

    @classmethod
    def common(cls, shared: Floats, n_groups: int, basis: Floats | None = None) -> "Covariance":
        """Every group has the shared vector's error, and no other."""
        shape = (n_groups, *shared.shape)
        loading = np.broadcast_to(np.eye(len(shared)), shape)
        return cls(shared, loading, np.broadcast_to(0.0, shape), basis)

    @property
    def terms(self) -> Bools:
        return np.ones(len(self.shared), dtype=bool) if self.varying is None else self.varying

    def dense(self, groups: Ints | list[int] | slice = slice(None)) -> "Covariance":
        """For these `groups`, with all d terms in `loading` and `own`."""
        loading = self.loading[groups]
        own = self.own[groups]
        if not self.terms.all():
            placed = np.eye(len(self.shared))[:, self.terms]
            loading = placed @ loading + np.diag(~self.terms)
            own = placed @ own @ placed.T
        return Covariance(self.shared, loading, own, self.basis)

    def on_user_scale(self) -> "Covariance":
        dense = self.dense()
        if self.basis is None:
            return dense
        return Covariance(
            self.basis @ self.shared @ self.basis.T,
            stacks.between(self.basis, dense.loading, self.working(np.eye(len(self.basis)))),
            stacks.between(self.basis, dense.own, self.basis.T),
        )

    def working(self, columns: Floats) -> Floats:
        """The user's coefficients (d, k) in the `basis`."""
        if self.basis is None:
            return columns
        sizes = np.sqrt(row_squares(self.basis))[:, None]
        return np.linalg.solve(self.basis / sizes, columns / sizes)

    def user_columns(self, columns: Floats) -> Floats:
        """Coefficients (..., d, k) in the `basis` on the user's scale: `working`, undone."""
        return columns if self.basis is None else self.basis @ columns

    def working_rows(self, rows: Floats) -> Floats:
        """Combinations (..., d) of the user's coefficients, as those of the `basis`."""
        return rows if self.basis is None else rows @ self.basis

    def parts(self, rows: Floats, groups: Ints | slice = slice(None)) -> tuple[Floats, Floats]:
        """For the user's combinations (d,) or (n, d), each in one of these `groups` (n,): the
        variance (n,) of the own error, and the weights (n, d) on the shared error."""
        rows = self.working_rows(rows)
        varied = rows[..., self.terms]
        own = np.einsum("...i,...i->...", apply(self.own[groups], varied), varied)
        passed = apply(self.loading[groups].swapaxes(1, 2), varied) + rows * ~self.terms
        return np.maximum(own, 0.0), passed

    def variances(self) -> Floats:
        """The variance (M, d) of every cell on the user's scale.

        A cell is c u + b v, for the common terms u and the varying ones v. With S the shared
        covariance, its variance is c S c' + 2 b L S c' + b (L S L' + own) b'.
        """
        weighted = stacks.times(self.loading, self.shared)
        total = self.diagonals(stacks.product(weighted, self.loading.swapaxes(1, 2)) + self.own)
        if not self.terms.all():
            rows = self.working_rows(np.eye(len(self.shared)))
            common = rows * ~self.terms
            crossed = np.einsum("gij,ji->gj", stacks.times(weighted, common.T), rows[:, self.terms])
            total = total + 2 * crossed + np.einsum("ij,ij->i", common @ self.shared, common)
        return np.maximum(total, 0.0)

    def diagonals(self, covariances: Floats) -> Floats:
        """The user's variances (M, d), from `covariances` (M, q, q) in the `basis`."""
        if self.basis is None:
            return np.diagonal(covariances, axis1=1, axis2=2)
        rows = self.basis[:, self.terms]
        return np.einsum("gji,ij->gi", stacks.times(covariances, rows.T), rows)

    def of_rows(self, exog: Floats, groups: Ints) -> Floats:
        """The variance (n,) of the linear predictor of rows (n, d) in these `groups` (n,)."""
        step = max(VALUES_IN_CACHE // (self.loading[0].size + len(self.shared)), 1)
        variances = np.empty(len(exog))
        if len(exog) > step * len(self.own):  # few groups: no copy of their matrices for each row
            order = np.argsort(groups, kind="stable")
            present, starts = np.unique(groups[order], return_index=True)
            for group, at in zip(present, np.split(order, starts[1:]), strict=True):
                one = self.dense([group])
                whole = one.loading[0] @ self.shared @ one.loading[0].T + one.own[0]
                rows = self.working_rows(exog[at])
                variances[at] = np.einsum("ij,ij->i", rows @ whole, rows)
            return variances
        for first in range(0, len(exog), step):
            part = slice(first, first + step)
            own, passed = self.parts(exog[part], groups[part])
            variances[part] = own + np.einsum("ni,ni->n", passed @ self.shared, passed)
        return variances


@dataclass(frozen=True)
class Fusion:
    """Final estimates for M groups, on the user's scale.

    Attributes
    ----------
    params, deviates : (M, d)
    shared : (d,)
    threshold : float, (M,) or None
    cutoff : float or None
        The standard score beyond which cells were outlying, if the errors are to allow for it.
    penalty : float or None
    noise_factor : float
        How many times the groups' dispersions the method found the noise variance to be.
    level_variance : float or None
        The variance of the groups' levels, for methods that give each group one.
    quadratic : Quadratic or None
        The last approximation to a GLM's likelihood, if it is not that of the own fits.
    covariance, probability : Covariance and (M, d), or None
        The covariance, if the fit itself gave one, and each cell's probability of deviating.
    prior_variances, prior_weights : (d, J) or None
        The learned mixture prior.
    sites : (M, d, 2) or None
        The working mean and variance of the normal that stands in for each cell's mixture prior.
    prior_root : (d, q) or None
        A root of the covariance of the deviations' correlated part.
    normal : RandomEffects or None
        From the methods that fit the mixed model.
    joint, rho : JointFit and Rho, or None
        The fit of all groupings together, and the residuals' serial correlation.
    shared_root, shared_df : (d, r) and (d,), or None
        A root of the shared vector's covariance, if the fit itself gave one. With its df it is
        reported as it is; without, it is the model's, from a GLM's observed Hessian.
    cross_root : (d, r) or None
        A root of what a survey's covariances between groups add to the shared vector's.
    """

    params: Floats
    shared: Floats
    deviates: Bools
    converged: bool = True
    threshold: float | Floats | None = None
    penalty: float | None = None
    noise_factor: float = 1.0
    level_variance: float | None = None
    quadratic: Quadratic | None = None
    covariance: Covariance | None = None
    probability: Floats | None = None
    prior_variances: Floats | None = None
    prior_weights: Floats | None = None
    prior_root: Floats | None = None
    normal: RandomEffects | None = None
    shared_root: Floats | None = None
    shared_df: Floats | None = None
    cutoff: float | None = None
    sites: Floats | None = None
    joint: JointFit | None = None
    rho: Rho | None = None
    cross_root: Floats | None = None


@dataclass(frozen=True)
class Settings:
    """Checked tuning options. None means the method's own choice.

    Attributes
    ----------
    weights : str or (M,)
        Votes in the median: "size", "precision", "equal", or given.
    shared_precision : float
        For `adaptive`: the precision of a normal prior around zero on the shared slopes of
        standardised columns. The shared level's prior is as wide as all of theirs together.
    held : Fusion or None
        An earlier fusion whose shared estimate and learned tuning are kept as they are.
    variation : {"auto", "level", "diagonal", "full"} or None
        The shape of the random effects' covariance.
    varying : (d,) or None
        The terms in which groups may differ.
    parents : (d, d) or None
        For each column, those that a change of origin adds to it.
    allows_means : bool
        For `adaptive`: levels may follow their groups' column means.
    memory_limit : float or None
        The bytes that a crossing of groupings may take.
    """

    threshold: float | Floats | None = None
    weights: str | Floats = "size"
    penalty: float | None = None
    trim: float = 0.2
    deviation_bound: float | None = None
    shared_precision: float = 0.0
    maxiter: int = 100
    progress: bool | None = None
    held: Fusion | None = None
    variation: str | None = None
    varying: Bools | None = None
    reml: bool | None = None
    parents: Bools | None = None
    allows_means: bool = True
    memory_limit: float | None = None
