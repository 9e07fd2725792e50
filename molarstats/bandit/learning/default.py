"""How the default policy learns: rare refits of `adaptive`, and cheap sharing between them."""

import math
from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Floats, Ints
from molarstats.bandit.learning.beliefs import Beliefs
from molarstats.bandit.learning.digest import expanded
from molarstats.bandit.learning.history import History
from molarstats.bandit.learning.joint import Joint
from molarstats.bandit.learning.learners import Learner
from molarstats.bandit.learning.priors import Scales, learned_joint, starting_joint
from molarstats.bandit.persistence.state import Refit, State
from molarstats.deferred import convergence
from molarstats.errors import MolarError, warn
from molarstats.estimation.methods import finitely_fused
from molarstats.fusion.base import Settings
from molarstats.linalg.roots import group_roots

# docs/bandits.md gives the reason for each of these.
_GROWTH_BETWEEN_REFITS = 2.0
_GROWTH_BETWEEN_SHARING = 1.2
_HALF_LIVES_BETWEEN_REFITS = 1.0
_FEWEST_REWARDS_PER_FEATURE = 2
_LEAST_WEIGHT = 0.01
_MOST_ITERATIONS = 8
_MOST_GLM_ITERATIONS = 50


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
        beliefs = deepcopy(state.beliefs)
        for vector in range(len(state.countdown)):
            if afresh or _is_stale(state, vector):
                self._refit(state, beliefs, vector)
            else:
                state.refits[vector].joint.propagate(_kept(state, state.shared_in))
            if vector in state.refits:
                marginals = state.refits[vector].joint.marginals(len(beliefs.means))
                beliefs.means[:, vector], beliefs.covariances[:, vector] = marginals
        state.beliefs = beliefs  # in one step, since other threads may be choosing
        state.shared_in = state.rounds
        state.next_refit = _GROWTH_BETWEEN_SHARING * state.n_seen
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
        scales = Scales.of(history, self.family, self.scale)
        instances = np.flatnonzero(history.weights[:, vector] >= _LEAST_WEIGHT)
        beliefs.noise[:, vector] = scales.noise
        if not len(instances):
            state.refits.pop(vector, None)
            beliefs.means[:, vector], beliefs.covariances[:, vector] = 0.0, np.diag(scales.untried)
            return
        joint, n_learned_from = None, 0
        if _can_estimate_prior(history, vector):
            n_learned_from = _n_own(state, vector)
            try:
                joint, dispersion = self._learned(history, vector, instances, scales)
            except MolarError as error:  # raising would stop every later round too
                warn(
                    f"The fit after round {state.rounds} failed, so until the next one the "
                    f"instances are taken to be nearly alike. {error}",
                    convergence.ConvergenceWarning,
                )
            else:
                beliefs.noise[:, vector] = np.median(dispersion)
                beliefs.noise[instances, vector] = dispersion
        joint = joint or starting_joint(history, vector, instances, self.family, scales)
        state.refits[vector] = Refit(joint, state.rounds, n_learned_from, state.n_seen)

    def _learned(
        self, history: History, vector: int, instances: Ints, scales: Scales
    ) -> tuple[Joint, Floats]:
        """The joint belief by `adaptive`, and the instances' dispersions."""
        fits, relinearize = self._fits(history, vector, instances)
        # The next refit corrects an unconverged one, so it is used without a warning.
        most = _MOST_ITERATIONS if self.family is None else _MOST_GLM_ITERATIONS
        settings = Settings(shared_precision=scales.shared_precision, maxiter=most, progress=False)
        fusion = finitely_fused("adaptive", fits, settings, relinearize)
        assert fusion.normal is not None
        dispersion = fusion.normal.dispersions.variances
        return learned_joint(fits, fusion, instances, dispersion, scales), dispersion


def _can_estimate_prior(history: History, vector: int) -> bool:
    """Rewards that are few, or all equal, show neither the noise nor how instances differ."""
    fewest = _FEWEST_REWARDS_PER_FEATURE * (history.sums.shape[2] - 1)
    return history.weights[:, vector].sum() > fewest and history.reward_variance(vector) > 0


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
