"""When and how a bandit's beliefs are refitted from its history."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from molarstats.arrays import Floats, Ints
from molarstats.bandit.beliefs import Beliefs
from molarstats.bandit.history import History
from molarstats.bandit.tracenorm import trace_norm
from molarstats.design.response import Family
from molarstats.errors import ConvergenceWarning, warn
from molarstats.fusion.base import Fusion, Settings, add_diagonal
from molarstats.fusion.centering import to_user_matrix
from molarstats.fusion.methods import finitely_fused
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.fitting import fit_groups, relinearizer
from molarstats.groupfit.moderation import moderated

_GROWTH_BETWEEN_REFITS = 1.25
_OWN_DOUBT = 0.02
_LOGIT_SPREAD = 2.0


@dataclass
class State:
    """All that a bandit has learned. `batch` holds the rows not yet used by a batched policy."""

    beliefs: Beliefs
    history: History
    batch: History | None
    rounds: int = 0
    n_seen: int = 0
    next_refit: float = 1


@dataclass(frozen=True)
class Learner:
    """Never refits, so each instance's belief is its own ridge regression."""

    family: Family | None = None
    scale: float | None = None

    def is_due(self, state: State) -> bool:
        return False

    def refit(self, state: State) -> None:
        pass

    def _fits(
        self, history: History, vector: int, instances: Ints
    ) -> tuple[GroupFits, Relinearize | None]:
        source = history.source(vector, instances, self.family)
        scale = None if self.scale is None else np.array(self.scale)
        return fit_groups(source, history.intercept(), scale), relinearizer(source)


@dataclass(frozen=True)
class AdaptiveLearner(Learner):
    """Refits `adaptive` on all history whenever that has grown by a quarter."""

    def is_due(self, state: State) -> bool:
        return state.n_seen >= state.next_refit

    def refit(self, state: State) -> None:
        history, beliefs = state.history, state.beliefs
        history.fold()
        state.next_refit = _GROWTH_BETWEEN_REFITS * state.n_seen
        squares = history.mean_squares()
        squares[squares == 0] = 1.0
        signal = squares[-1] if self.family is None else _LOGIT_SPREAD**2
        n_features = len(squares) - 1
        for vector in range(history.counts.shape[1]):
            instances = np.flatnonzero(history.counts[:, vector])
            # The prior fades, so that a direction never tried looks ever more worth trying.
            fading = min(1.0, 2 * n_features / state.n_seen) ** 2
            if len(instances):
                self._refit_vector(state, vector, instances, n_features / signal * fading, squares)
            else:
                beliefs.covariances[:, vector] = np.diag(100 * signal / squares[:-1] / fading)
                beliefs.noise[:, vector] = signal if self.family is None else 1.0

    def _refit_vector(
        self, state: State, vector: int, instances: Ints, precision: float, squares: Floats
    ) -> None:
        beliefs = state.beliefs
        fits, relinearize = self._fits(state.history, vector, instances)
        # The next refit soon corrects an unconverged one, so it is used without a warning.
        settings = Settings(shared_precision=precision, maxiter=8, progress=False)
        fusion = finitely_fused("adaptive", fits, settings, relinearize)
        covariance, root = fusion.covariance, (fusion.quadratic or fits.quadratic).root
        assert covariance is not None
        dispersion = moderated(fits).dispersion * fusion.noise_factor
        # An instance may differ in a way that no other has shown yet, so none is ever certain.
        information = add_diagonal(root.swapaxes(1, 2) @ root, squares[:-1])
        doubt = _OWN_DOUBT * dispersion[:, None, None] * np.linalg.pinv(information, hermitian=True)
        typical = float(np.median(dispersion))
        newcomer = covariance.shared + _prior_covariance(fits, fusion)
        beliefs.means[:, vector] = fusion.shared
        beliefs.covariances[:, vector] = add_diagonal(newcomer, _OWN_DOUBT * typical / squares[:-1])
        beliefs.noise[:, vector] = typical
        through_shared = covariance.loading @ covariance.shared @ covariance.loading.swapaxes(1, 2)
        beliefs.means[instances, vector] = fusion.params
        beliefs.covariances[instances, vector] = through_shared + covariance.own + doubt
        beliefs.noise[instances, vector] = dispersion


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

    def refit(self, state: State) -> None:
        assert state.batch is not None
        state.batch.fold()
        state.history.fold()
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
                warn(f"The fit after round {state.rounds} did not converge.", ConvergenceWarning)
            state.beliefs.means[instances, vector] = fusion.params
        state.batch.forget(enters)


def _prior_covariance(fits: GroupFits, fusion: Fusion) -> Floats:
    """The covariance (d, d) of a new instance's deviation, under the prior that was learned."""
    assert fusion.prior_weights is not None and fusion.prior_root is not None
    variances = (fusion.prior_weights * fusion.prior_variances).sum(axis=1)
    to_user = to_user_matrix(fits)
    return (to_user * variances) @ to_user.T + fusion.prior_root @ fusion.prior_root.T
