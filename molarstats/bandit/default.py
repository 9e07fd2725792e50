"""How the default policy learns: rare refits of `adaptive`, and cheap sharing between them."""

import math
from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Floats, Ints
from molarstats.bandit.beliefs import Beliefs
from molarstats.bandit.digest import expanded
from molarstats.bandit.joint import Joint
from molarstats.bandit.learners import Learner
from molarstats.bandit.state import Refit, State
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.centering import to_user_matrix
from molarstats.fusion.methods import finitely_fused
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import add_diagonal, group_roots

# docs/bandits.md gives the reason for each of these.
_GROWTH_BETWEEN_REFITS = 2.0
_GROWTH_BETWEEN_SHARING = 1.2
_HALF_LIVES_BETWEEN_REFITS = 0.5
_LEAST_WEIGHT = 0.01
_OWN_DOUBT = 0.02
_LINK_SPREAD = 2.0
_UNTRIED_SPREAD = 10.0
_MOST_ITERATIONS = 8


@dataclass(frozen=True)
class AdaptiveLearner(Learner):
    """Learns the prior by `adaptive`. Under that prior, sharing new rewards is a normal update."""

    renews_beliefs = True

    def is_due(self, state: State) -> bool:
        if state.n_seen >= state.next_refit or min(state.countdown) <= 0:
            return True
        return bool(state.refits) and _kept(state, state.shared_in) * _GROWTH_BETWEEN_SHARING <= 1

    def make_room(self, state: State) -> None:
        if self.family is None:
            self._take_in(state)
        else:
            self.learn(state)  # old rows are condensed for good, so use the best estimates

    def learn(self, state: State, afresh: bool = False) -> None:
        history = state.history
        self._take_in(state)
        beliefs = state.beliefs.copy()
        for vector in range(len(state.countdown)):
            if afresh or _is_stale(state, vector):
                self._refit(state, beliefs, vector)
            else:
                state.refits[vector].joint.settle(_kept(state, state.shared_in))
            if vector in state.refits:
                marginals = state.refits[vector].joint.marginals(len(beliefs.means))
                beliefs.means[:, vector], beliefs.covariances[:, vector] = marginals
        state.beliefs = beliefs  # in one step, since other threads may be choosing
        state.shared_in, state.next_refit = state.rounds, _GROWTH_BETWEEN_SHARING * state.n_seen
        to_go = (_GROWTH_BETWEEN_SHARING - 1) * history.weights.sum(axis=0)
        state.countdown = [max(math.ceil(n), 1) for n in to_go]
        if self.family is not None and history.is_full:
            history.condense(beliefs.means, self.family)

    def _take_in(self, state: State) -> None:
        """Move the new rows into the joint beliefs and the totals."""
        rows = state.history.new_rows() if state.refits else None
        if rows is not None:
            slots, vectors = np.divmod(rows.groups, len(state.countdown))
            if self.family is None:
                roots = group_roots(rows, rows.table)
            else:
                roots = expanded(rows, state.beliefs.means[slots, vectors], self.family).roots
            roots /= np.sqrt(state.beliefs.noise[slots, vectors])[:, None, None]
            for vector, refit in state.refits.items():
                if (mine := vectors == vector).any():
                    refit.joint.absorb(slots[mine], roots[mine])
        state.history.fold(state.rounds)

    def _refit(self, state: State, beliefs: Beliefs, vector: int) -> None:
        history = state.history
        squares = history.mean_squares()
        squares[squares == 0] = 1.0
        signal = squares[-1] if self.family is None else _LINK_SPREAD**2
        n_features = len(squares) - 1
        # The prior weakens, so that a direction never tried looks ever more worth trying.
        firmness = min(1.0, 2 * n_features / max(history.weights.sum(), 1.0)) ** 2
        instances = np.flatnonzero(history.weights[:, vector] >= _LEAST_WEIGHT)
        if not len(instances):
            state.refits.pop(vector, None)
            variances = _UNTRIED_SPREAD**2 * signal / squares[:-1] / firmness
            beliefs.means[:, vector], beliefs.covariances[:, vector] = 0.0, np.diag(variances)
            beliefs.noise[:, vector] = signal if self.family is None else 1.0
            return
        fits, relinearize = self._fits(history, vector, instances)
        # The next refit corrects an unconverged one, so it is used without a warning.
        settings = Settings(
            shared_precision=n_features / signal * firmness,
            maxiter=_MOST_ITERATIONS if self.family is None else 50,
            progress=False,
        )
        fusion = finitely_fused("adaptive", fits, settings, relinearize)
        assert fusion.normal is not None
        dispersion = fusion.normal.dispersions.variances
        beliefs.noise[:, vector] = np.median(dispersion)
        beliefs.noise[instances, vector] = dispersion
        joint = _joint(fits, fusion, instances, dispersion, squares[:-1])
        state.refits[vector] = Refit(joint, state.rounds, _n_own(state, vector), state.n_seen)


def _n_own(state: State, vector: int) -> int:
    return int(state.history.counts[:, vector].sum())


def _kept(state: State, since: int) -> float:
    """The share of its weight that a reward has kept since that round."""
    fading = state.history.fading
    return 1.0 if fading is None else 0.5 ** ((state.rounds - since) / fading.half_life)


def _is_stale(state: State, vector: int) -> bool:
    last = state.refits.get(vector)
    if last is None or state.history.weights[:, vector].max() < _LEAST_WEIGHT:
        return True
    n_own = _n_own(state, vector)
    has_aged = _kept(state, last.round) <= 0.5**_HALF_LIVES_BETWEEN_REFITS
    return (
        n_own >= _GROWTH_BETWEEN_REFITS * last.n_own
        or state.n_seen >= _GROWTH_BETWEEN_REFITS * last.n_seen
        or (has_aged and n_own != last.n_own)
    )


def _joint(
    fits: GroupFits, fusion: Fusion, instances: Ints, dispersion: Floats, squares: Floats
) -> Joint:
    """The fit's posterior for `instances`, and its prior for every other slot."""
    assert fusion.covariance is not None
    covariance, root = fusion.covariance.on_user_scale(), (fusion.quadratic or fits.quadratic).root
    # An instance may differ in a way that no other has shown yet, so none is ever certain.
    ridge = fits.n_terms * squares
    information = add_diagonal(root.swapaxes(1, 2) @ root, ridge)
    doubt = _OWN_DOUBT * dispersion[:, None, None] * np.linalg.pinv(information, hermitian=True)
    newcomer = _prior_covariance(fits, fusion) + np.diag(_OWN_DOUBT * np.median(dispersion) / ridge)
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
