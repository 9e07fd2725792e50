"""What every fusion method takes and gives."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.groupfit.fits import Quadratic
from molarstats.hierarchy.model import NormalPart


@dataclass(frozen=True)
class Covariance:
    """Errors of the final estimates: group m's is loading[m] @ (shared error) + its own error.

    Shapes: shared (d, d), loading (M, d, d), own (M, d, d). Own errors are independent.
    """

    shared: Floats
    loading: Floats
    own: Floats

    @classmethod
    def common(cls, shared: Floats, n_groups: int) -> "Covariance":
        """Every group has the shared vector's error, and no other."""
        shape = (n_groups, *shared.shape)
        return cls(shared, np.broadcast_to(np.eye(len(shared)), shape), np.broadcast_to(0.0, shape))

    def of_group(self, group: int) -> Floats:
        return self.loading[group] @ self.shared @ self.loading[group].T + self.own[group]

    def variances(self) -> Floats:
        """The variance of every cell: (M, d)."""
        through_shared = np.einsum("gij,gij->gi", self.loading @ self.shared, self.loading)
        return np.maximum(through_shared + np.diagonal(self.own, axis1=1, axis2=2), 0.0)


@dataclass(frozen=True)
class Fusion:
    """Final estimates for M groups, on the user's scale.

    Attributes
    ----------
    params, deviates : (M, d)
    shared : (d,)
    threshold : float, (M,) or None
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
    prior_root : (d, q) or None
        A root of the covariance of the deviations' correlated part.
    normal : NormalPart or None
        The normal part, from the methods that fit the normal model of groups.
    shared_covariance, shared_df : (d, d) and (d,), or None
        The shared vector's errors, if the fit itself gave them.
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
    normal: NormalPart | None = None
    shared_covariance: Floats | None = None
    shared_df: Floats | None = None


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
        The shape of the normal part.
    varying : (d,) or None
        The terms in which groups may differ.
    parents : (d, d) or None
        For each column, those that a change of origin adds to it.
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
