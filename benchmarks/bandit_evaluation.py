"""How often the intervals of `evaluate` cover the truth, and whether logged probabilities hold.

python benchmarks/bandit_evaluation.py [--runs 100]
"""

import argparse
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod.families import Binomial

from molarstats import MolarWarning, simulate
from molarstats.bandit import MOLARBandit, evaluate

INSTANCES, FEATURES, ARMS = 5, 4, 3


@dataclass
class World:
    """Model C. The reward bends with one feature, so the linear reward model is wrong."""

    generator: np.random.Generator
    level: float
    binary: bool

    def __post_init__(self) -> None:
        self.params = simulate.coefficients(INSTANCES, FEATURES, 1, seed=self.generator)[1]

    def draw(self, rounds: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        instances = np.tile(np.arange(INSTANCES), rounds)
        contexts = self.generator.standard_normal((len(instances), ARMS, FEATURES))
        expected = np.einsum("nkd,nd->nk", contexts, self.params[instances])
        expected += self.level + 0.3 * np.abs(contexts[:, :, 0])
        return instances, contexts, special.expit(expected) if self.binary else expected

    def log(self, policy: MOLARBandit, rounds: int) -> pd.DataFrame:
        """The policy learns while it logs, ten decisions per instance at a time."""
        parts = []
        for _ in range(rounds // 10):
            instances, contexts, expected = self.draw(10)
            arms, chances = policy.select(instances, contexts, return_probability=True)
            mean, played = (a[np.arange(len(arms)), arms] for a in (expected, contexts))
            draw = self.generator.binomial(1, mean) if self.binary else self.generator.normal(mean)
            policy.update(instances, played, 1.0 * draw)
            policy.end_round()
            columns = {"instance": instances, "arm": arms, "reward": draw, "probability": chances}
            parts.append(pd.DataFrame(columns | {"contexts": list(contexts)}))
        return pd.concat(parts, ignore_index=True)


def coverage(runs: int, level: float, binary: bool, **options: Any) -> dict[str, float]:
    """Evaluate a fixed rule, the arm with the largest first feature, from a learner's log."""
    overall, by_instance, effective = [], [], []
    family = Binomial() if binary else None
    for seed in range(runs):
        world = World(np.random.default_rng(seed), level, binary)
        log = world.log(MOLARBandit(FEATURES, seed=seed, family=family, **options), 300)
        found = evaluate(lambda _, contexts: contexts[:, :, 0].argmax(axis=1), log, family=family)
        _, contexts, expected = world.draw(20_000)
        values = expected[np.arange(len(expected)), contexts[:, :, 0].argmax(axis=1)]
        truth = values.reshape(-1, INSTANCES).mean(axis=0)
        for covers, table, value in (
            (overall, found.overall, truth.mean()),
            (by_instance, found.by_instance, truth.repeat(3)),
        ):
            covers.append((table["lower"] <= value) & (value <= table["upper"]))
        effective.append(found.overall["ess"].iloc[0])
    shares = {
        (scope, name): share
        for scope, covers in (("overall", overall), ("by instance", by_instance))
        for name, share in pd.concat(covers).groupby("estimator", sort=False).mean().items()
    }
    return shares | {("median", "ess"): np.median(effective)}


def frequencies(seeds: int = 20, draws: int = 2000) -> None:
    """Compare the count of each arm with its probability, in standard errors."""
    scores = []
    for seed in range(seeds):
        generator, model = np.random.default_rng(seed), "CP"[seed % 2]
        exploration = ("thompson", "thompson", "ucb")[seed % 3]
        policy = MOLARBandit(4, model, 6, exploration=exploration, min_probability=0.02, seed=seed)
        rows = generator.standard_normal((24, 5))
        policy.warm_start([0, 1, 2] * 8, rows[:, :4], rows[:, 4], list(range(6)) * 4)
        contexts = generator.standard_normal((6, 4) if model == "C" else 4)
        available = np.arange(6) != seed % 6
        chances = policy.probabilities(0, contexts, available=available)
        arms, logged = policy.select(
            [0] * 20, [contexts] * 20, available=available, return_probability=True
        )
        assert np.array_equal(logged, chances[arms])
        arms = policy.select([0] * draws, [contexts] * draws, available=available)
        gap = np.bincount(arms, minlength=6) - draws * chances
        assert not gap[~available].any()
        scores += list(gap[available] / np.sqrt(draws * chances * (1 - chances))[available])
    print(f"Frequencies less probabilities, {len(scores)} arms, in standard errors:")
    print(f"  root mean square {np.sqrt(np.mean(np.square(scores))):.2f} (1 if they are right)")
    print(f"  largest {np.abs(scores).max():.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", MolarWarning)  # runs with poor overlap count too
    frequencies()
    settings = {
        "Gaussian, floor 0.1": coverage(runs, 1.0, False, min_probability=0.1),
        "Gaussian, floor 0.02": coverage(runs, 1.0, False, min_probability=0.02),
        "Rare binary, floor 0.05": coverage(runs, -3.0, True, min_probability=0.05),
    }
    print("Coverage of 95% intervals", pd.DataFrame(settings).T.round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
