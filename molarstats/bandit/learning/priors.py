"""The joint belief about one vector: under the prior that a fit learned, or a starting one."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Floats, Ints
from molarstats.bandit.learning.history import History
from molarstats.bandit.learning.joint import Joint
from molarstats.design.response import Family
from molarstats.fusion.base import Fusion
from molarstats.fusion.centering import to_user_matrix
from molarstats.groupfit.fits import GroupFits, Quadratic
from molarstats.groupfit.fitting import relinearizer
from molarstats.hierarchy.relinearizing import Followed, follow
from molarstats.linalg.roots import add_diagonal

# docs/bandits.md gives the reason for each of these.
_OWN_DOUBT = 0.02
_LINK_SPREAD = 2.0
_UNTRIED_SPREAD = 10.0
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
        That of the linear predictor.
    noise : float
        The dispersion to assume until one is fitted.
    firmness : float
        Of the prior around zero. It falls, so that a direction never tried looks ever more worth
        trying.
    """

    squares: Floats
    signal: float
    noise: float
    firmness: float

    @classmethod
    def of(cls, history: History, family: Family | None, scale: float | None) -> "Scales":
        squares, total = history.mean_squares(), max(history.weights.sum(), 1.0)
        squares[squares == 0] = 1.0
        signal, noise = _LINK_SPREAD**2, 1.0
        if family is None:  # the rewards' variance, with one more reward at zero
            signal, noise = squares[-1], history.reward_variance() + squares[-1] / total
        firmness = min(1.0, 2 * (len(squares) - 1) / total) ** 2
        return cls(squares[:-1], signal, scale or noise, firmness)

    @property
    def shared_precision(self) -> float:
        """As in `Settings`."""
        return len(self.squares) / self.signal * self.firmness

    @property
    def untried(self) -> Floats:
        """The variances (d,) of a vector without rewards."""
        return _UNTRIED_SPREAD**2 * self.signal / self.squares / self.firmness

    def doubt(self, dispersion: float) -> Floats:
        """The covariance (d, d) of a newcomer's deviation in ways that no instance has shown."""
        return np.diag(_OWN_DOUBT * dispersion / (len(self.squares) * self.squares))


def learned_joint(
    fits: GroupFits, fusion: Fusion, instances: Ints, dispersion: Floats, scales: Scales
) -> Joint:
    """The fit's posterior for `instances`, and its prior for every other slot."""
    assert fusion.covariance is not None
    covariance, root = fusion.covariance.on_user_scale(), (fusion.quadratic or fits.quadratic).root
    # An instance may differ in a way that no other has shown yet, so none is ever certain.
    information = add_diagonal(root.swapaxes(1, 2) @ root, fits.n_terms * scales.squares)
    doubt = _OWN_DOUBT * dispersion[:, None, None] * np.linalg.pinv(information, hermitian=True)
    newcomer = _prior_covariance(fits, fusion) + scales.doubt(float(np.median(dispersion)))
    means, loading, own = (
        np.repeat(value[None], instances.max() + 2, axis=0)
        for value in (fusion.shared, np.eye(fits.n_terms), newcomer)
    )
    means[instances], loading[instances] = fusion.params, covariance.loading
    own[instances] = covariance.own + doubt
    return Joint.from_covariances(means, loading, covariance.shared, own)


def _prior_covariance(fits: GroupFits, fusion: Fusion) -> Floats:
    """The covariance (d, d) of a new instance's deviation, under the prior that was learned."""
    assert fusion.prior_weights is not None and fusion.prior_root is not None
    variances = (fusion.prior_weights * fusion.prior_variances).sum(axis=1)
    to_user = to_user_matrix(fits)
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
        own = scales.doubt(scales.noise)[None]
        joint = Joint.from_covariances(np.zeros((1, size)), np.eye(size)[None], shared, own)
        joint.absorb(instances, roots / np.sqrt(scales.noise))
        joint.settle()
        return _Mode(joint, joint.means[instances])

    def solve(at: Quadratic, _: _Mode) -> _Mode:
        return given(np.pad(np.dstack([at.root, at.target]), ((0, 0), (0, 1), (0, 0))))

    relinearize = relinearizer(history.source(vector, instances, family))
    if relinearize is None:
        return given(history.roots[instances, vector]).joint
    prior = given(np.zeros((len(instances), size + 1, size + 1)))
    return follow(
        solve, lambda params, _: relinearize(params), Followed(prior, prior.params),
        np.full(len(instances), scales.noise), _TOLERANCE, _MOST_STEPS, False,
    ).answer.joint  # fmt: skip
