"""A normal belief about each instance's coefficients, and the arm scores that follow from it."""

import math
from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Floats, Ints
from molarstats.bandit.learning.rewards import Likelihood

NEWCOMER = -1  # the last slot holds the belief about an instance with no rows yet
_MOST_VALUES_AT_ONCE = 2**16  # of covariances copied for a batch, so that they stay in cache
_LEAST_VARIANCE_KEPT = 1e-12  # by one reward: with less, rounding can turn a variance negative


@dataclass
class Beliefs:
    """Means (S, V, d), covariances (S, V, d, d) and noise variances (S, V) for S slots.

    Slots beyond the instances seen so far all hold the belief about a newcomer.
    """

    means: Floats
    covariances: Floats
    noise: Floats

    @classmethod
    def vague(cls, n_vectors: int, n_features: int, variance: float = 1.0) -> "Beliefs":
        covariances = np.tile(variance * np.eye(n_features), (1, n_vectors, 1, 1))
        return cls(np.zeros((1, n_vectors, n_features)), covariances, np.ones((1, n_vectors)))

    def reserve(self, instance: int) -> None:
        """Make sure that `instance` has a slot of its own."""
        if instance + 1 >= len(self.means):
            for name, array in vars(self).items():
                setattr(self, name, reserve_slot(array, instance))

    def add_vector(self, variance: float) -> None:
        blank = Beliefs.vague(1, self.means.shape[2], variance)
        for name, array in vars(self).items():
            new = getattr(blank, name).repeat(len(array), axis=0)
            setattr(self, name, np.concatenate([array, new], axis=1))

    def observe(
        self,
        instance: int,
        vector: int,
        context: Floats,
        reward: float,
        likelihood: Likelihood | None,
    ) -> None:
        """Take one step of the Kalman filter; with a `likelihood`, of the iterated extended one."""
        mean, covariance = self.means[instance, vector], self.covariances[instance, vector]
        gain, noise = covariance.dot(context), self.noise.item(instance, vector)
        predicted, variance = float(context.dot(mean)), float(context.dot(gain))
        if variance <= 0:  # nothing is left to learn here, and a step would amplify rounding
            return
        if likelihood is not None:
            reward, noise = likelihood.stand_in(reward, noise, predicted, variance)
        total = variance + max(noise, _LEAST_VARIANCE_KEPT * variance)
        mean += gain * ((reward - predicted) / total)
        gain /= math.sqrt(total)
        covariance -= gain[:, None].dot(gain[None])

    def predictors(self, instance: int, contexts: Floats) -> Floats:
        """Each arm's linear predictor, from contexts (K, d) under Model C or (d,) under Model P."""
        means = self.means[instance]
        return contexts.dot(means[0]) if contexts.ndim == 2 else means.dot(contexts)

    def errors(self, instance: int, contexts: Floats) -> Floats:
        """The standard errors (K,) of the predictors."""
        covariances = self.covariances[instance]
        products = contexts @ covariances[0] if contexts.ndim == 2 else covariances @ contexts
        # Not a dot product: BLAS rounds equal rows differently, which would decide their ties.
        return np.sqrt(np.abs(np.add.reduce(products * contexts, axis=1)))

    def all_predictors(self, slots: Ints, contexts: Floats) -> Floats:
        """The `predictors` (n, K) of n decisions, by the same products, so with the same ties."""
        if contexts.ndim == 3:
            return (contexts @ self.means[slots, 0, :, None])[..., 0]
        return (self.means[slots] @ contexts[..., None])[..., 0]

    def all_errors(self, slots: Ints, contexts: Floats) -> Floats:
        """The `errors` (n, K) of n decisions."""
        step, parts = max(_MOST_VALUES_AT_ONCE // self.covariances[0].size, 1), []
        for first in range(0, len(slots), step):
            given, own = contexts[first : first + step], slots[first : first + step]
            covariances = self.covariances[own[:1] if (own == own[0]).all() else own]
            if contexts.ndim == 3:
                products = (given @ covariances[:, 0]) * given
            else:
                products = (covariances @ given[:, None, :, None])[..., 0] * given[:, None]
            parts.append(np.add.reduce(products, axis=2))
        return np.sqrt(np.abs(np.concatenate(parts)))

    def error_root(self, instance: int, contexts: Floats) -> Floats:
        """F (K, K) such that the predictors' errors are F times a standard normal vector."""
        if contexts.ndim == 1:
            return np.diag(self.errors(instance, contexts))
        values, vectors = np.linalg.eigh(contexts @ self.covariances[instance, 0] @ contexts.T)
        return vectors * np.sqrt(np.abs(values))


def reserve_slot(array: Floats, instance: int) -> Floats:
    """Extend `array` with copies of the newcomer's slot, until `instance` has its own."""
    if instance + 1 < len(array):
        return array
    n_more = instance + instance // 4 + 2 - len(array)
    return np.concatenate([array, array[NEWCOMER:].repeat(n_more, axis=0)])
