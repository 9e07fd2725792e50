"""When and how a bandit's beliefs are refitted: never, or on the paper's batches."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from molarstats.arrays import Floats, Ints
from molarstats.bandit.learning.beliefs import Beliefs
from molarstats.bandit.learning.history import History
from molarstats.bandit.learning.tracenorm import trace_norm
from molarstats.bandit.persistence.state import State
from molarstats.deferred import convergence
from molarstats.design.response import Family
from molarstats.errors import warn
from molarstats.estimation.methods import finitely_fused
from molarstats.fusion.base import Settings
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.fitting import fit_groups, relinearizer
from molarstats.groupfit.noise import unmoderated


@dataclass(frozen=True)
class Learner:
    """Never refits, so each instance's belief is its own ridge regression.

    Other threads may be reading `state.beliefs`, so a learner replaces it and never edits it.
    """

    family: Family | None = None
    scale: float | None = None
    renews_beliefs: ClassVar[bool] = False  # whether `learn` needs nothing but the history

    def is_due(self, state: State) -> bool:
        """Whether to `learn` at the end of this round."""
        return False

    def learn(self, state: State, afresh: bool = False) -> None:
        """Renew the beliefs from the history; if `afresh`, with no short cut."""

    def make_room(self, state: State) -> None:
        """Deal with a full buffer of rows."""
        for history in filter(None, (state.history, state.batch)):
            if not history.keeps_rows:
                history.fold(state.rounds)

    def errors(self, beliefs: Beliefs, slots: Ints, contexts: Floats) -> Floats:
        """The standard errors (n, K) to report for the arms' predictors."""
        return beliefs.all_errors(slots, contexts)

    def _fits(
        self, history: History, vector: int, instances: Ints
    ) -> tuple[GroupFits, Relinearize | None]:
        source = history.source(vector, instances, self.family)
        scale = None if self.scale is None else np.array(self.scale)
        return fit_groups(source, history.intercept(), scale), relinearizer(source)


@dataclass(frozen=True)
class BatchedLearner(Learner):
    """The paper's schedule: refit when batches of doubling length end, on that batch's rows."""

    method: str = "hard"
    settings: Settings = Settings()  # noqa: RUF009
    entry_size: int = 0
    keep_history: bool = False

    def is_due(self, state: State) -> bool:
        if state.rounds < state.next_refit:
            return False
        state.next_refit *= 2
        return True

    def learn(self, state: State, afresh: bool = False) -> None:
        assert state.batch is not None
        state.batch.fold(state.rounds)
        state.history.fold(state.rounds)
        beliefs = deepcopy(state.beliefs)
        enters = state.batch.counts.sum(axis=1) >= self.entry_size
        instances = np.flatnonzero(enters)
        fuse = trace_norm if self.method == "trace_norm" else partial(finitely_fused, self.method)
        for vector in np.flatnonzero(state.batch.counts[instances].any(axis=0)).tolist():
            fits, relinearize = self._fits(state.batch, vector, instances)
            fusion = fuse(fits, self.settings, relinearize)
            if self.keep_history:
                fits, relinearize = self._fits(state.history, vector, instances)
                fusion = fuse(fits, replace(self.settings, held=fusion), relinearize)
            if not fusion.converged:
                warn(
                    f"The fit after round {state.rounds} did not converge.",
                    convergence.ConvergenceWarning,
                )
            beliefs.means[instances, vector] = fusion.params
            beliefs.covariances[instances, vector] = _own_covariances(fits)
        state.beliefs = beliefs
        state.batch.forget(enters)

    def errors(self, beliefs: Beliefs, slots: Ints, contexts: Floats) -> Floats:
        """Those of the instance's own last fit; infinite where it has none, and so the identity."""
        seen, place = np.unique(slots, return_inverse=True)
        unfitted = (beliefs.covariances[seen] == np.eye(contexts.shape[-1])).all(axis=(2, 3))
        return np.where(unfitted[place], np.inf, beliefs.all_errors(slots, contexts))


def _own_covariances(fits: GroupFits) -> Floats:
    unscaled = fits.inverse @ fits.inverse.swapaxes(1, 2)
    covariances = unscaled * unmoderated(fits).dispersion[:, None, None]
    return np.where((fits.rank == fits.n_terms)[:, None, None], covariances, np.eye(fits.n_terms))
