"""The joint belief about one vector: under the prior that a fit learned, or a starting one."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Floats, Ints
from molarstats.bandit.learning.history import History
from molarstats.bandit.learning.joint import Joint
from molarstats.design.response import Family
from molarstats.fusion.base import Fusion
from molarstats.groupfit.fits import GroupFits, Quadratic
from molarstats.groupfit.fitting import relinearizer
from molarstats.hierarchy.coordinates import centering
from molarstats.hierarchy.glm.iteration import IterationState, follow
from molarstats.hierarchy.optimizer import OptimizerSettings
from molarstats.linalg.roots import add_diagonal

# docs/bandits.md gives the reason for each of these.
_EXTRA_VARIANCE_SHARE = 0.02
_LINK_SD = 2.0
_UNTRIED_SD_RATIO = 10.0
_TOLERANCE = 1e-3  # of the last step toward a mode, in squared standard errors
_MOST_STEPS = 50


@dataclass(frozen=True)
class Scales:
    """The sizes, over all arms, that priors are measured in.

    Attributes
    ----------
    squares : (d,)
        The features' mean squares.
    signal : float
        The mean square of the linear predictor.
    noise : float
        The dispersion to assume until one is fitted.
    prior_weight : float
        Multiplies the precision of the prior around zero: min(1, 2d / n)^2 at n rewards. As it
        decreases, a direction never tried looks ever more worth trying.
    """

    squares: Floats
    signal: float
    noise: float
    prior_weight: float

    @classmethod
    def of(cls, history: History, family: Family | None, scale: float | None) -> "Scales":
        total = max(history.weights.sum(), 1.0)
        squares = history.mean_squares()
        squares[squares == 0] = 1.0
        signal = _LINK_SD**2
        noise = 1.0
        if family is None:  # the rewards' variance, with one more reward at zero
            signal = squares[-1]
            noise = history.reward_variance() + squares[-1] / total
        prior_weight = min(1.0, 2 * (len(squares) - 1) / total) ** 2
        return cls(squares[:-1], signal, scale or noise, prior_weight)

    @property
    def shared_precision(self) -> float:
        """As in `Settings`."""
        return len(self.squares) / self.signal * self.prior_weight

    @property
    def untried(self) -> Floats:
        """The variances (d,) of a vector without rewards."""
        return _UNTRIED_SD_RATIO**2 * self.signal / self.squares / self.prior_weight

    def extra_covariance(self, dispersion: float) -> Floats:
        """The covariance (d, d) of a newcomer's deviation in ways that no instance has shown."""
        return np.diag(_EXTRA_VARIANCE_SHARE * dispersion / (len(self.squares) * self.squares))


def learned_joint(
    fits: GroupFits, fusion: Fusion, instances: Ints, dispersion: Floats, scales: Scales
) -> Joint:
    """The fit's posterior for `instances`, and its prior for every other slot."""
    assert fusion.covariance is not None
    covariance = fusion.covariance.on_user_scale()
    root = (fusion.quadratic or fits.quadratic).root
    # An instance may differ in a way that no other has shown yet, so none is ever certain.
    information = add_diagonal(root.swapaxes(1, 2) @ root, fits.n_terms * scales.squares)
    own_fit = dispersion[:, None, None] * np.linalg.pinv(information, hermitian=True)
    newcomer = _prior_covariance(fits, fusion) + scales.extra_covariance(np.median(dispersion))
    means, loading, own = (
        np.repeat(value[None], instances.max() + 2, axis=0)
        for value in (fusion.shared, np.eye(fits.n_terms), newcomer)
    )
    means[instances] = fusion.params
    loading[instances] = covariance.loading
    own[instances] = covariance.own + _EXTRA_VARIANCE_SHARE * own_fit
    return Joint.from_covariances(means, loading, covariance.shared, own)


def _prior_covariance(fits: GroupFits, fusion: Fusion) -> Floats:
    """The covariance (d, d) of a new instance's deviation, under the prior that was learned."""
    assert fusion.prior_weights is not None and fusion.prior_root is not None
    variances = (fusion.prior_weights * fusion.prior_variances).sum(axis=1)
    to_user = centering(fits)
    return (to_user * variances) @ to_user.T + fusion.prior_root @ fusion.prior_root.T


@dataclass(frozen=True)
class _Mode:
    joint: Joint
    params: Floats


def starting_joint(
    history: History, vector: int, instances: Ints, family: Family | None, scales: Scales
) -> Joint:
    """The posterior if instances hardly differ, for rewards that cannot tell how much they do."""
    size = len(scales.squares)
    widths = np.where(np.arange(size) == history.intercept(), size, 1.0)
    shared = np.diag(widths / (scales.shared_precision * scales.squares))

    def given(roots: Floats) -> _Mode:
        own = scales.extra_covariance(scales.noise)[None]
        joint = Joint.from_covariances(np.zeros((1, size)), np.eye(size)[None], shared, own)
        joint.absorb(instances, roots / np.sqrt(scales.noise))
        joint.propagate()
        return _Mode(joint, joint.means[instances])

    def solve(at: Quadratic, _: _Mode) -> _Mode:
        return given(np.pad(np.dstack([at.root, at.target]), ((0, 0), (0, 1), (0, 0))))

    relinearize = relinearizer(history.source(vector, instances, family))
    if relinearize is None:
        return given(history.roots[instances, vector]).joint
    prior = given(np.zeros((len(instances), size + 1, size + 1)))
    return follow(
        solve, lambda params, _: relinearize(params), IterationState(prior, prior.params),
        np.full(len(instances), scales.noise), OptimizerSettings(_TOLERANCE, _MOST_STEPS),
    ).answer.joint  # fmt: skip
