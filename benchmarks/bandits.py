"""Regret beside other policies, the size of the state, and the cost of a decision.

python benchmarks/bandits.py [--seeds 20] [--only SETTING ...] [--policies NAME ...]
                             [--pisa FILE] [--cache FOLDER]

A cache has a file for each setting and policy. Delete a policy's files when it changes.
The peers' settings are the best that a search found, in hindsight, on the first seeds.
"""

import argparse
import pickle
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from bandit_peers import Mabwiser, SharedRidge, VowpalWabbit
from statsmodels.genmod.families import Binomial

from molarstats import bandit
from molarstats.bandit import LinUCBBandit, MOLARBandit, Replay, Synthetic
from molarstats.bandit.learning.history import History

ROUNDS = 2000
Setting = tuple[Any, dict[str, Any]]  # a world, and policies; the first is the base of the ratios


class EveryRow(History):
    """Never has to condense, so the likelihood stays exact."""

    is_full = False


def keeping_every_row(**arguments: Any) -> MOLARBandit:
    policy = MOLARBandit(family=Binomial(), **arguments)
    policy._state.history = EveryRow(**vars(policy._state.history))
    return policy


def settings(pisa: Path | None) -> dict[str, Setting]:
    default, fading = {"default": MOLARBandit}, partial(MOLARBandit, half_life=100)
    ridge, separate = partial(SharedRidge, shared=7.5, own=60), partial(LinUCBBandit, alpha=0)
    steps = "--adaptive --invariant --learning_rate"
    wabbit = partial(VowpalWabbit, options=f"--squarecb --gamma_scale 1000 {steps} 0.1", cross=0.6)
    table = {
        "sparse": (
            Synthetic(),
            default
            | {
                "shared ridge": ridge,
                "Vowpal Wabbit": wabbit,
                "separate ridge": separate,
                "thompson": partial(MOLARBandit, exploration="thompson"),
                "half-life": fading,
                "floor": partial(MOLARBandit, min_probability=0.02),
            },
        ),
        "paper": (
            Synthetic(),
            {
                "paper": partial(MOLARBandit, preset="paper"),
                "OLS": bandit.OLSBandit,
                "lasso": bandit.LassoBandit,
                "trace norm": bandit.TraceNormBandit,
                "robust": bandit.RobustBandit,
            },
        ),
        "change": (
            Synthetic(change_at=ROUNDS // 2),
            default | {"half-life": fading, "shared ridge": partial(ridge, half_life=100)},
        ),
        "binary": (
            Synthetic(family=Binomial()),
            {
                "default": partial(MOLARBandit, family=Binomial()),
                "every row": keeping_every_row,
                "Vowpal Wabbit": partial(wabbit, options=f"--epsilon 0 {steps} 0.04", cross=0.2),
            },
        ),
        "dense": (
            Synthetic(sparsity=0, dense=0.05),
            default | {"shared ridge": partial(ridge, own=100)},
        ),
        "both": (Synthetic(dense=0.05), default | {"shared ridge": partial(ridge, own=40)}),
        "unshared": (Synthetic(sparsity=30), default | {"separate ridge": separate}),
        "arms": (Synthetic(model="P", intercept=True), default | {"MABWiser": Mabwiser}),
    }
    if pisa:
        from problems import PISA_FORMULA

        formula = PISA_FORMULA.replace("math", "standardize(math)")
        replay = Replay(formula, pd.read_csv(pisa), "country")
        table["pisa"] = (replay, default | {"LinUCB": LinUCBBandit})
    return table


def final_regrets(environment: Any, make: Any, seeds: int, file: Path | None) -> pd.Series:
    """Mean regret per instance, by seed. Runs that `file` holds are not made again."""
    runs = pd.Series(dtype=float, name="regret")
    if file and file.exists():
        runs = pd.read_csv(file, index_col=0)["regret"]
    for seed in sorted(set(range(seeds)) - set(runs.index)):
        regret = bandit.simulate({"": make}, environment, ROUNDS, [seed], checkpoints=1)
        runs.loc[seed] = regret["regret"].mean()
        if file:
            file.parent.mkdir(parents=True, exist_ok=True)
            runs.to_csv(file)
    return runs.loc[list(range(seeds))]


def report(title: str, setting: Setting, seeds: int, cache: Path | None) -> None:
    """Print mean final regret per instance, and the first policy's over it."""
    environment, policies = setting
    runs = pd.DataFrame(
        {
            name: final_regrets(environment, make, seeds, cache and cache / title / f"{name}.csv")
            for name, make in policies.items()
        }
    )
    means = runs.mean()
    table = pd.DataFrame({"regret": means, "std_error": runs.sem(), "ratio": means.iloc[0] / means})
    print(title, table.round(3).to_string(), "", sep="\n", flush=True)


def size() -> None:
    """Of the pickled bandit, as rewards arrive."""
    for name, family in (("Gaussian", None), ("binary", Binomial())):
        generator, sizes = np.random.default_rng(0), []
        policy = MOLARBandit(30, family=family)
        for n_rounds in (10, 90):
            for _ in range(n_rounds):
                contexts = generator.standard_normal((200, 30))
                rewards = contexts[:, 0] + generator.logistic(size=200) > 0
                policy.update(np.arange(200) % 20, contexts, 1.0 * rewards)
                policy.end_round()
            sizes.append(f"{len(pickle.dumps(policy)) / 1e3:.1f} kB after {policy.nobs:,}")
        print(f"State with {name} rewards:", " and ".join(sizes))


def cost() -> None:
    """Serve 20,000 single decisions under Model P, 20 to a round, in turn with MABWiser."""
    world = Synthetic(model="P", activation=1.0)
    rounds = world._play(np.random.default_rng(0))[1]
    options = {"default": {}, "half-life": {"half_life": 100}, "binary": {"family": Binomial()}}
    ours = {name: MOLARBandit(30, "P", 3, seed=0, **given) for name, given in options.items()}
    theirs, seconds, ratios = _mabwisers(), defaultdict[str, float](float), {}
    for n, now in enumerate(islice(rounds, 1000), 1):
        for name, policy in ours.items():
            rewards = 1.0 * (now.rewards > 0) if name == "binary" else now.rewards
            with _timed(seconds, name):
                with _timed(seconds, f"{name}, without end_round"):
                    for m, (context, reward) in enumerate(zip(now.contexts, rewards, strict=True)):
                        arm = policy.select(m, context)
                        policy.update(m, context, reward[arm], arm)
                policy.end_round()
        with _timed(seconds, "MABWiser"):
            for peer, context, reward in zip(theirs, now.contexts, now.rewards, strict=True):
                arm = peer.predict(context[None])
                peer.partial_fit([arm], [reward[arm]], context[None])
        if n in (100, 1000):
            ratios[f"{20 * n:,} decisions"] = seconds["MABWiser"] / pd.Series(seconds)
    print("MABWiser's CPU time over ours", pd.DataFrame(ratios).round(1).to_string(), sep="\n")

    contexts = np.random.default_rng(0).standard_normal((20, 1000, 30))
    for m, (peer, batch) in enumerate(zip(theirs, contexts, strict=True)):
        with _timed(seconds, "our batches"):
            ours["default"].select([m] * len(batch), batch)
        with _timed(seconds, "their batches"):
            peer.predict(batch)
    slower = seconds["our batches"] / seconds["their batches"]
    print(f"Ours over theirs, choosing 1,000 at a time: {slower:.1f}")


def _mabwisers() -> list[Any]:
    """One for each instance, ready to predict."""
    from mabwiser.mab import MAB, LearningPolicy

    peers = [MAB([0, 1, 2], LearningPolicy.LinUCB()) for _ in range(20)]
    for peer in peers:
        peer.fit([0, 1, 2], np.zeros(3), np.eye(3, 30))
    return peers


@contextmanager
def _timed(seconds: dict[str, float], name: str) -> Iterator[None]:
    start = time.process_time()
    yield
    seconds[name] += time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--pisa", type=Path, help="the PISA 2003 student file, as CSV")
    parser.add_argument("--only", nargs="+", choices=[*settings(None), "pisa", "size", "cost"])
    parser.add_argument("--policies", nargs="+", help="run only the policies of these names")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the regret of each run")
    options = parser.parse_args()
    for title, (environment, policies) in settings(options.pisa).items():
        chosen = {n: make for n, make in policies.items() if n in (options.policies or policies)}
        if chosen and title in (options.only or [title]):
            report(title, (environment, chosen), options.seeds, options.cache)
    for measure in (size, cost):
        if measure.__name__ in (options.only or [measure.__name__]):
            measure()


if __name__ == "__main__":
    main()
