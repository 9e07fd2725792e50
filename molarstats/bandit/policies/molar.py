"""The MOLAR bandit: the default policy, and the paper's."""

import math
from typing import Any, Literal

import numpy as np
import patsy

from molarstats.bandit.learning.default import AdaptiveLearner
from molarstats.bandit.learning.learners import BatchedLearner, Learner
from molarstats.bandit.learning.rewards import reward_family
from molarstats.bandit.policies.inputs import encoder_for
from molarstats.bandit.policies.policy import Bandit
from molarstats.design.response import Family
from molarstats.errors import MolarError, check_choice, suggests_keywords
from molarstats.estimation.arguments import number, whole_number
from molarstats.fusion.base import Settings
from molarstats.simulate import Seed


class MOLARBandit(Bandit):
    """A contextual bandit whose instances learn from each other.

    By default it learns from all rewards, starts every instance from the shared estimate, and
    updates an instance after each of its rewards. Call `end_round` regularly: that is when
    instances learn from each other, under a prior that ``adaptive`` refits as the data grow.

    Parameters
    ----------
    n_features : int
        The length of a context. Leave it out when giving `formula`.
    model : {"C", "P"}
        C: a context for each arm, and one vector per instance. P: one context, and a vector for
        each arm, fused arm by arm.
    n_arms : int, optional
        Needed for Model P.
    preset : {"default", "paper"}
        ``"paper"`` plays greedily, and refits only when batches of doubling length end.
    exploration : {"ucb", "thompson", "greedy"}, optional
        By default ``"ucb"``. Greedy play can stall for good if contexts are not diverse.
    exploration_scale : float
        Multiplies the standard errors that exploration uses.
    min_probability : float, optional
        Every available arm is chosen at least this often, which `evaluate` needs of a log.
    half_life : float, optional
        The rounds after which a reward counts half as much. By default nothing fades.
    family : statsmodels family, optional
        ``Binomial()`` for rewards between 0 and 1; ``Poisson()`` or ``NegativeBinomial()`` for
        counts. By default rewards are Gaussian.
    scale : float, optional
        The variance of the reward noise, if it is known.
    formula, data : str and frame, optional
        Build contexts from frames by a patsy formula, whose levels and transforms `data` fixes.
    method : {"hard", "soft"}, optional
        For the paper's preset; ``"hard"`` by default.
    threshold : float, optional
        For the paper's preset; 1 by default.
    first_batch : int, optional
        For the paper's preset: the rounds in the first batch; 1 by default.
    entry_size : int, optional
        For the paper's preset: the rows that an instance needs before it enters a refit; twice
        the number of features by default.
    keep_history : bool
        For the paper's preset: shrink each instance's fit to all its rows, not just the batch's.
    seed : int or Generator, optional

    Examples
    --------
    >>> from molarstats.bandit import MOLARBandit
    >>> policy = MOLARBandit(n_features=2, half_life=100, min_probability=0.02, seed=0)
    >>> offers = [[1.0, 0.0], [0.0, 1.0]]
    >>> arm, probability = policy.select("north", offers, return_probability=True)
    >>> policy.update("north", offers[arm], reward=1.5)
    >>> policy.end_round()
    >>> probability
    0.5
    """

    @suggests_keywords
    def __init__(
        self,
        n_features: int | None = None,
        model: Literal["C", "P"] = "C",
        n_arms: int | None = None,
        *,
        preset: Literal["default", "paper"] = "default",
        exploration: Literal["ucb", "thompson", "greedy"] | None = None,
        exploration_scale: float = 1.0,
        min_probability: float | None = None,
        half_life: float | None = None,
        family: Family | None = None,
        scale: float | None = None,
        formula: str | None = None,
        data: Any = None,
        method: Literal["hard", "soft"] | None = None,
        threshold: float | None = None,
        first_batch: int | None = None,
        entry_size: int | None = None,
        keep_history: bool = False,
        seed: Seed = None,
    ) -> None:
        check_choice("preset", preset, ("default", "paper"))
        encoder = None
        if formula is not None:
            encoder = encoder_for(formula, data, patsy.EvalEnvironment.capture(2).namespace)
            if n_features not in (None, len(encoder.column_names)):
                raise MolarError(
                    f"The formula gives {len(encoder.column_names)} features. Remove n_features."
                )
            n_features = len(encoder.column_names)
        elif data is not None:
            raise MolarError("data goes with formula=. To learn from logged rows, use warm_start.")
        family = reward_family(family)
        scale = None if scale is None else number("scale", scale, 0, np.inf, "()")
        if min_probability is not None:
            min_probability = number("min_probability", min_probability, 0, 0.5, "[]")
        if half_life is not None:
            half_life = number("half_life", half_life, 0, np.inf, "(]")
        rule = exploration or ("greedy" if preset == "paper" else "ucb")
        width = number("exploration_scale", exploration_scale, 0, np.inf, "[)")
        arguments = {
            "n_features": n_features, "model": model, "n_arms": n_arms, "preset": preset,
            "exploration": rule, "exploration_scale": width, "family": family, "scale": scale,
            "keep_history": keep_history, "min_probability": min_probability,
            "half_life": half_life, "seed": seed, "method": method, "threshold": threshold,
            "first_batch": first_batch, "entry_size": entry_size,
        }  # fmt: skip
        check_choice("exploration", rule, ("ucb", "thompson", "greedy"))
        learner = _paper_learner(arguments) if preset == "paper" else _default_learner(arguments)
        self._begin(arguments, learner, rule, width, encoder)

    def _optimism(self) -> float:
        if self._chooser.exploration != "ucb":
            return self._width
        # It must grow, however slowly, or an unlucky arm would never be tried again.
        per_instance = self._state.n_seen / (len(self._slots) or 1)
        # Under Model C every reward also teaches about the other arms, so less is needed.
        share = 0.3 if self._inputs.model == "P" else 0.1
        return self._width * math.sqrt(share * math.log(3 + per_instance))


def _default_learner(arguments: dict[str, Any]) -> Learner:
    given = arguments | {"keep_history": arguments["keep_history"] or None}
    for name in ("method", "threshold", "first_batch", "entry_size", "keep_history"):
        if given[name] is not None:
            raise MolarError(f"{name} is for preset='paper'. Remove it, or set the preset.")
    return AdaptiveLearner(arguments["family"], arguments["scale"])


def _paper_learner(arguments: dict[str, Any]) -> Learner:
    if arguments["exploration"] != "greedy":
        raise MolarError("preset='paper' plays greedily. Remove exploration, or the preset.")
    if arguments["half_life"] is not None:
        raise MolarError(
            "preset='paper' learns from each batch alone. Remove half_life, or the preset."
        )
    method = arguments["method"] or "hard"
    check_choice("method", method, ("hard", "soft"))
    if (threshold := arguments["threshold"]) is not None:
        threshold = number("threshold", threshold, 0, np.inf, "[]")
    return BatchedLearner(
        arguments["family"], arguments["scale"], method, Settings(threshold, progress=False),
        check_batching(arguments), bool(arguments["keep_history"]),
    )  # fmt: skip


def check_batching(arguments: dict[str, Any]) -> int:
    """Check the paper's schedule among a constructor's arguments, and return the entry size."""
    if arguments["first_batch"] is not None:
        whole_number("first_batch", arguments["first_batch"], 1)
    if arguments["entry_size"] is None:
        return 2 * whole_number("n_features", arguments["n_features"], 1)
    return whole_number("entry_size", arguments["entry_size"], 1)
