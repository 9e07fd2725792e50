"""From beliefs to a choice of arm, and to the probability of each choice."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from molarstats.arrays import Bools, Floats, Ints
from molarstats.bandit.learning.beliefs import Beliefs
from molarstats.bandit.policies.inputs import Batch, Decision
from molarstats.deferred import stats
from molarstats.errors import MolarError

# Directions over which Thompson sampling's probabilities are integrated: in a plane, and beyond.
_RAYS_IN_A_PLANE = 512
_RAYS = 8192
_FLAT = 1e-7  # of the widest direction: the root of the rounding in a covariance


@dataclass(frozen=True)
class Chooser:
    """A rule of exploration.

    Attributes
    ----------
    exploration : {"greedy", "ucb", "thompson"}
    floor : float
        With k arms available, a share k * floor of the choices is uniform among them.
    """

    exploration: str
    floor: float = 0.0

    def scores(self, beliefs: Beliefs, decision: Decision, width: float) -> Floats:
        """Each arm's predictor (K,); under "ucb", plus `width` standard errors."""
        slot, contexts, _ = decision
        scores = beliefs.predictors(slot, contexts)
        if self.exploration == "ucb":
            scores += width * beliefs.errors(slot, contexts)
        return scores

    def choose_all(
        self, beliefs: Beliefs, batch: Batch, width: float, generator: np.random.Generator
    ) -> Ints:
        """The arms (n,) that `choose` would draw, one decision after the other."""
        scores = self._all_scores(beliefs, batch, width)
        is_best = _is_best(scores, batch.available)
        is_random = (is_best.sum(axis=1) > 1) | (self.floor > 0 or self.exploration == "thompson")
        arms = is_best.argmax(axis=1)
        for row in np.flatnonzero(is_random).tolist():
            arms[row] = self.choose(scores[row], beliefs, batch.decision(row), width, generator)
        return arms

    def choose(
        self,
        scores: Floats,
        beliefs: Beliefs,
        decision: Decision,
        width: float,
        generator: np.random.Generator,
    ) -> int:
        """Draw an arm, given the decision's `scores`. `width` multiplies the standard errors."""
        slot, contexts, available = decision
        if self.floor:
            arms = np.arange(len(scores)) if available is None else np.flatnonzero(available)
            if generator.random() < self.floor * len(arms):
                return int(generator.choice(arms))
        if self.exploration == "thompson":
            root = beliefs.error_root(slot, contexts)
            scores = scores + width * (root @ generator.standard_normal(len(scores)))
            scores = scores[_first_twins(contexts, len(scores))]
        values = (scores if available is None else np.where(available, scores, -np.inf)).tolist()
        best = max(values)
        if values.count(best) == 1:
            return values.index(best)
        return int(generator.choice([arm for arm, value in enumerate(values) if value == best]))

    def probabilities(
        self, scores: Floats, beliefs: Beliefs, decision: Decision, width: float
    ) -> Floats:
        """The distribution (K,) that `choose` draws from."""
        slot, contexts, available = decision
        arms = np.arange(len(scores)) if available is None else np.flatnonzero(available)
        if self.exploration == "thompson":
            twins = _first_twins(contexts, len(scores))[arms]
            first, kind, sizes = np.unique(twins, return_inverse=True, return_counts=True)
            root = width * beliefs.error_root(slot, contexts)
            chances = (chances_of_being_largest(scores[first], root[first]) / sizes)[kind]
        else:
            chances = _shared_by_ties(scores[arms])
        probabilities = np.zeros(len(scores))
        probabilities[arms] = self.floor + (1 - self.floor * len(arms)) * chances
        return probabilities

    def all_probabilities(self, beliefs: Beliefs, batch: Batch, width: float) -> Floats:
        """The `probabilities` (n, K) of n decisions."""
        scores = self._all_scores(beliefs, batch, width)
        if self.exploration == "thompson":
            each = zip(scores, map(batch.decision, range(len(scores))), strict=True)
            return np.array([self.probabilities(s, beliefs, one, width) for s, one in each])
        is_best = _is_best(scores, batch.available)
        on_offer = np.ones_like(is_best) if batch.available is None else batch.available
        rest = 1 - self.floor * on_offer.sum(axis=1, keepdims=True)
        return self.floor * on_offer + rest * (is_best / is_best.sum(axis=1, keepdims=True))

    def check_floor(self, n_arms: int) -> None:
        if self.floor * n_arms > 1:
            raise MolarError(
                f"min_probability={self.floor:g} is impossible with {n_arms} arms. "
                f"Lower it to at most 1/{n_arms}."
            )

    def _all_scores(self, beliefs: Beliefs, batch: Batch, width: float) -> Floats:
        scores = beliefs.all_predictors(batch.slots, batch.contexts)
        if self.exploration == "ucb":
            scores += width * beliefs.all_errors(batch.slots, batch.contexts)
        return scores


def of_the_choice(probability: Floats) -> Floats:
    """An arm that was drawn had a chance, even if it was so slim that every ray missed it."""
    return probability + (probability == 0) / _RAYS


def chances_of_being_largest(means: Floats, root: Floats) -> Floats:
    """How often each entry of means + root @ z is the largest, for a standard normal z.

    Along a ray from z = 0 the entries are lines, and the length of z has a known law, so each
    ray is integrated exactly and only the directions are discrete (Deak's method).
    """
    left, values, _ = np.linalg.svd(root - root.mean(axis=0), full_matrices=False)
    rank = int(np.sum(values > _FLAT * values[0]))
    if not rank:
        return _shared_by_ties(means)
    slopes = _directions(rank) @ (left[:, :rank] * values[:rank]).T
    n_rays, chances = len(slopes), np.zeros(len(means))
    leader, beyond = np.full(n_rays, means.argmax()), np.ones(n_rays)
    while len(slopes):  # a new leader has a steeper slope, so there are at most K turns
        gains = slopes - slopes[np.arange(len(slopes)), leader][:, None]
        crossings = np.full(gains.shape, np.inf)
        np.divide(means[leader][:, None] - means, gains, out=crossings, where=gains > 0)
        length = crossings.min(axis=1)
        goes_on = np.isfinite(length)
        further = np.zeros(len(length))
        further[goes_on] = special.chdtrc(rank, length[goes_on] ** 2)
        chances += np.bincount(leader, np.maximum(beyond - further, 0.0), len(means))
        slopes, beyond = slopes[goes_on], further[goes_on]
        leader = crossings[goes_on].argmin(axis=1)
    return chances / chances.sum()


@lru_cache(maxsize=8)
def _directions(rank: int) -> Floats:
    """Unit vectors spread evenly, the same at every call."""
    if rank == 1:
        return np.array([[1.0], [-1.0]])
    if rank == 2:
        angles = (np.arange(_RAYS_IN_A_PLANE) + 0.5) * (2 * np.pi / _RAYS_IN_A_PLANE)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    points = special.ndtri(stats.qmc.Sobol(rank, scramble=False).random(_RAYS) + 0.5 / _RAYS)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _is_best(scores: Floats, available: Bools | None) -> Bools:
    scores = scores if available is None else np.where(available, scores, -np.inf)
    return scores == scores.max(axis=1, keepdims=True)


def _shared_by_ties(scores: Floats) -> Floats:
    is_best = scores == scores.max()
    return is_best / np.count_nonzero(is_best)


def _first_twins(contexts: Floats, n_arms: int) -> Ints:
    """For each arm, the first with the same context. Rounding must not decide between those."""
    if contexts.ndim == 1:
        return np.arange(n_arms)
    first: dict[bytes, int] = {}
    return np.array(
        [first.setdefault(row.tobytes(), arm) for arm, row in enumerate(contexts + 0.0)]
    )
