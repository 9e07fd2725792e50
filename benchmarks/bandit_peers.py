"""Other policies behind the interface that `molarstats.bandit.simulate` calls."""

from typing import Any

import numpy as np


class SharedRidge:
    """One ridge regression with shared and per-instance coefficients, exact after every round.

    It plays greedily under Model C. `shared` and `own` are the two penalties. With a `half_life`
    the rows fade, and the penalties do not.
    """

    def __init__(
        self,
        n_features: int,
        model: str,
        n_arms: int,
        seed: int,
        shared: float,
        own: float,
        half_life: float = np.inf,
        n_instances: int = 20,
    ) -> None:
        self.shared, self.own = shared * np.eye(n_features), own * np.eye(n_features)
        self.kept = 0.5 ** (1 / half_life)
        self.gram = np.zeros((n_instances, n_features, n_features))
        self.moment, self.params = np.zeros((2, n_instances, n_features))

    def select(self, instances: Any, contexts: np.ndarray) -> np.ndarray:
        return np.einsum("nkd,nd->nk", contexts, self.params[instances.astype(int)]).argmax(axis=1)

    def update(self, instances: Any, contexts: np.ndarray, rewards: Any, arms: Any) -> None:
        self.gram[instances.astype(int)] += contexts[:, :, None] * contexts[:, None, :]
        self.moment[instances.astype(int)] += contexts * rewards[:, None]

    def end_round(self) -> None:
        self.gram *= self.kept
        self.moment *= self.kept
        inverse = np.linalg.inv(self.gram + self.own)
        alone = np.einsum("mij,mj->mi", inverse, self.moment)
        information = self.shared + (self.own - self.own @ inverse @ self.own).sum(axis=0)
        shared = np.linalg.solve(information, self.own @ alone.sum(axis=0))
        self.params = alone + inverse @ (self.own @ shared)


class VowpalWabbit:
    """Vowpal Wabbit under Model C, with the features and their cross with the instance.

    `options` are its own. `cross` is the value of the instance's indicator: the smaller, the more
    slowly an instance leaves the shared weights.
    """

    def __init__(
        self, n_features: int, model: str, n_arms: int, seed: int, options: str, cross: float = 1.0
    ) -> None:
        from vowpalwabbit import Workspace

        self.workspace = Workspace(f"--cb_explore_adf -q IA --ignore_linear I --quiet {options}")
        self.template = "|A " + " ".join(f"x{k}:%.4f" for k in range(n_features))
        self.cross, self.generator, self.pending = cross, np.random.default_rng(seed), []

    def select(self, instances: Any, contexts: np.ndarray) -> np.ndarray:
        self.pending = []
        for instance, offers in zip(instances, contexts.tolist(), strict=True):
            lines = [f"shared |I m{instance}:{self.cross}"]
            lines += [self.template % tuple(offer) for offer in offers]
            chances = np.array(self.workspace.predict(lines))
            arm = np.searchsorted(chances.cumsum(), self.generator.random() * chances.sum())
            self.pending.append((lines, arm, chances[arm]))
        return np.array([arm for _, arm, _ in self.pending])

    def update(self, instances: Any, contexts: np.ndarray, rewards: Any, arms: Any) -> None:
        for (lines, arm, chance), reward in zip(self.pending, rewards, strict=True):
            lines[arm + 1] = f"0:{-reward}:{chance} {lines[arm + 1]}"
            self.workspace.learn(lines)

    def end_round(self) -> None:
        pass


class Mabwiser:
    """One of MABWiser's LinUCB policies for each instance, under Model P."""

    def __init__(self, n_features: int, model: str, n_arms: int, seed: int) -> None:
        self.arms, self.seed, self.policies = list(range(n_arms)), seed, {}

    def select(self, instances: Any, contexts: np.ndarray) -> np.ndarray:
        pairs = zip(instances, contexts, strict=True)
        return np.array(
            [self.policies[m].predict(x[None]) if m in self.policies else 0 for m, x in pairs]
        )

    def update(self, instances: Any, contexts: np.ndarray, rewards: Any, arms: Any) -> None:
        from mabwiser.mab import MAB, LearningPolicy

        for m, context, reward, arm in zip(instances, contexts, rewards, arms, strict=True):
            if m not in self.policies:
                self.policies[m] = MAB(self.arms, LearningPolicy.LinUCB(), seed=self.seed % 2**31)
            self.policies[m].partial_fit([int(arm)], [reward], context[None])

    def end_round(self) -> None:
        pass
