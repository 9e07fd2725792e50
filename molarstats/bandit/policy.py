"""What all bandits have in common: choosing, observing, reporting, saving."""

import os
from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.bandit.beliefs import NEWCOMER, Beliefs
from molarstats.bandit.history import History
from molarstats.bandit.inputs import BATCH_TYPES, Inputs
from molarstats.bandit.learners import BatchedLearner, Learner, State
from molarstats.design.formula.encoder import Encoder
from molarstats.design.frames import as_frame, get_column
from molarstats.design.labels import sort_order
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, check_choice
from molarstats.estimation.options import check_options, whole_number
from molarstats.estimation.pipeline import estimate
from molarstats.fusion.methods import MethodName
from molarstats.results.results import MOLARResults
from molarstats.storage import archive
from molarstats.storage.fitted import pack
from molarstats.storage.schemas import SchemaReader, pack_encoder, pack_family, unpack_family

_ADAPTIVE_DATA_NOTE = (
    "The rows were collected adaptively by a bandit, which biases estimates and makes intervals "
    "and tests less reliable than stated."
)


class Bandit:
    """The interface of every policy here. Make one with `MOLARBandit` or a baseline.

    An instance is one place where the decision is made, named by any hashable label. It may first
    appear at any time, and act in any subset of rounds.
    """

    def _begin(
        self,
        arguments: dict[str, Any],
        learner: Learner,
        exploration: str = "greedy",
        width: float = 1.0,
        encoder: Encoder | None = None,
    ) -> None:
        """Start afresh. `arguments` are those that would make this bandit again."""
        model, n_arms = arguments["model"], arguments["n_arms"]
        check_choice("model", model, ("C", "P"))
        if model == "P" and n_arms is None:
            raise MolarError("Model P needs n_arms, the number of arms.")
        n_arms = None if n_arms is None else whole_number("n_arms", n_arms, 1)
        n_features = whole_number("n_features", arguments["n_features"], 1)
        n_vectors = n_arms if model == "P" and n_arms else 1
        self._arguments, self._learner = arguments, learner
        self._exploration, self._width = exploration, width
        self._inputs = Inputs(model, n_features, n_arms, learner.family is not None, encoder)
        self._generator = np.random.default_rng(arguments.pop("seed"))
        self._slots: dict[Hashable, int] = {}
        history = History.empty(n_vectors, n_features, learner.family)
        batch = deepcopy(history) if isinstance(learner, BatchedLearner) else None
        self._state = State(Beliefs.vague(n_vectors, n_features), history, batch)
        self._state.next_refit = arguments.get("first_batch") or 1

    @property
    def rounds(self) -> int:
        """The number of rounds ended so far."""
        return self._state.rounds

    @property
    def nobs(self) -> int:
        """The number of rewards seen so far."""
        return self._state.n_seen

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients now in use: by instance, and under Model P by (instance, arm)."""
        labels, order = self._labels()
        means = self._state.beliefs.means[order]
        if self._inputs.model == "P":
            labels = pd.MultiIndex.from_product(
                [labels, range(means.shape[1])], names=["instance", "arm"]
            )
        return pd.DataFrame(means.reshape(-1, means.shape[2]), labels, self._feature_names())

    def select(self, instance: Any, contexts: Any) -> Any:
        """Choose an arm.

        Parameters
        ----------
        instance : label, or list or array of n labels
            A list or array serves many instances at once.
        contexts : array or frame
            Model C: (arms, features); Model P: (features,); with n in front for many instances.
            A frame has one row for each arm (C) or one row (P), instance after instance.

        Returns
        -------
        int, or array of n ints
            Arms are numbered from 0. Ties are broken at random.
        """
        if not isinstance(instance, BATCH_TYPES):
            return self._choose(self._slot(instance), self._inputs.choices(contexts, None))
        slots = [self._slot(label) for label in instance]
        if not slots:
            return np.zeros(0, dtype=int)
        choices = self._inputs.choices(contexts, len(slots))
        return np.array([self._choose(*pair) for pair in zip(slots, choices, strict=True)])

    def update(self, instance: Any, context: Any, reward: Any, arm: Any = None) -> None:
        """Record a reward, however late. Bad input raises and changes nothing.

        Parameters
        ----------
        instance : label, or list or array of n labels
            A list or array records many rewards at once; labels may repeat.
        context : array or frame
            The context of the arm played: (features,), or (n, features).
        reward : float, or n floats
        arm : int, or n ints
            The arm played. Needed under Model P.
        """
        inputs = self._inputs
        if not isinstance(instance, BATCH_TYPES):
            self._slot(instance)
            self._record(
                instance, inputs.played(context, None), inputs.reward(reward), inputs.vector(arm)
            )
            return
        labels = list(instance)
        n_rows = len([self._slot(label) for label in labels])
        if n_rows or np.size(reward):
            contexts = inputs.played(context, n_rows)
            for row in zip(labels, contexts, *inputs.outcomes(reward, arm, n_rows), strict=True):
                self._record(*row)

    def end_round(self) -> None:
        """End a round. This is when instances learn from each other, if a refit is due."""
        self._state.rounds += 1
        if self._learner.is_due(self._state):
            self._learner.refit(self._state)

    def warm_start(self, instances: Any, contexts: Any, rewards: Any, arms: Any = None) -> None:
        """Learn from logged rows at once, without ending a round.

        Parameters
        ----------
        instances, rewards, arms : arrays of length n, or names of columns of `contexts`
            Arms are needed under Model P.
        contexts : array of shape (n, features), or frame
            The contexts of the arms played.
        """
        given = {"instances": instances, "rewards": rewards, "arms": arms}
        if named := {key: name for key, name in given.items() if isinstance(name, str)}:
            frame = as_frame(contexts)
            given |= {key: get_column(frame, name, key) for key, name in named.items()}
            contexts = frame if self._inputs.encoder else frame.drop(columns=list(named.values()))
        self.update(list(given["instances"]), contexts, given["rewards"], given["arms"])
        if self._state.n_seen:
            self._learner.refit(self._state)

    def results(self, arm: int | None = None, method: MethodName = "adaptive") -> MOLARResults:
        """Fit all rewards seen so far, with instances as groups.

        Adaptively collected data weaken the intervals, and the summary says so.

        Parameters
        ----------
        arm : int, optional
            Under Model P, which arm's vectors to fit.
        method : str
            As in `molarstats.MOLAR.fit`.

        Returns
        -------
        MOLARResults
        """
        if arm is None and self._inputs.model == "P":
            raise MolarError("Model P has a fit for each arm. Say which, as in results(arm=0).")
        vector, family = self._inputs.vector(arm), self._learner.family
        history = deepcopy(self._state.history)  # looking must not change later rounding
        history.fold()
        labels, order = self._labels()
        has_rows = history.counts[order, vector] > 0
        if not has_rows.any():
            raise MolarError("There are no rewards to fit yet. Call update first.")
        names, intercept = self._feature_names(), history.intercept()
        schema = Schema(
            labels[has_rows], tuple(names), None if intercept is None else names[intercept],
            "reward", family, encoder=self._inputs.encoder,
            lost_groups=tuple(map(str, labels[~has_rows])), notes=(_ADAPTIVE_DATA_NOTE,),
        )  # fmt: skip
        options = check_options(schema.labels, method, scale=self._learner.scale)
        return MOLARResults(
            estimate(schema, history.source(vector, order[has_rows], family), options, None)
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bandit, random state included, to a versioned file.

        The file holds the latest few hundred rows, or all rows if rewards are binary.

        Parameters
        ----------
        path : path
            Replaced only once the new file is complete.
        """
        arguments = dict(self._arguments)
        if "family" in arguments:
            arguments["family"] = pack_family(self._learner.family)
        content = {
            "policy": type(self).__name__,
            "arguments": arguments,
            "encoder": pack_encoder(self._inputs.encoder),
            "instances": list(self._slots),
            "state": pack(self._state),
            "random": self._generator.bit_generator.state,
        }
        archive.write(path, "bandit", content)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        trust: bool = False,
        functions: Mapping[str, Any] | None = None,
    ) -> Self:
        """Resume a saved bandit. It makes the same choices as if it had never stopped.

        Parameters
        ----------
        path : path
        trust, functions
            As in `molarstats.load`, for a bandit with a formula.

        Returns
        -------
        Bandit
        """
        with archive.read(path, "bandit") as content:
            policies: dict[str, Any] = {
                kind.__name__: kind for kind in [*cls.__subclasses__(), cls]
            }
            if content["policy"] not in policies:
                raise MolarError(f"'{path}' holds a {content['policy']}. Use Bandit.load.")
            arguments, state = content["arguments"], content["state"]
            if "formula" in arguments:  # `save` never writes one, and the constructor would run it
                raise ValueError("it has a formula among its arguments")
            if "family" in arguments:
                arguments["family"] = unpack_family(arguments["family"])
            bandit = policies[content["policy"]](**arguments)
            encoder = SchemaReader(trust, functions or {}).encoder(content["encoder"])
            bandit._inputs = replace(bandit._inputs, encoder=encoder)
            bandit._slots = {label: slot for slot, label in enumerate(content["instances"])}
            parts = {"beliefs": Beliefs(**state["beliefs"]), "history": History(**state["history"])}
            bandit._state = State(
                **state | parts | {"batch": state["batch"] and History(**state["batch"])}
            )
            kinds = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
            bits = getattr(np.random, kinds[kinds.index(content["random"]["bit_generator"])])()
            bits.state = content["random"]
            bandit._generator = np.random.Generator(bits)
        return bandit

    def _slot(self, instance: Any) -> int:
        try:
            slot = self._slots.get(instance, NEWCOMER)
        except TypeError as error:
            raise MolarError(
                f"instance={instance!r} is not a label. Use text, a number or a tuple."
            ) from error
        if slot == NEWCOMER and pd.isna(instance) is True:
            raise MolarError("instance is missing. Give each instance a label.")
        return slot

    def _optimism(self) -> float:
        """How many standard errors an upper confidence bound adds."""
        return self._width

    def _choose(self, slot: int, contexts: Floats) -> int:
        beliefs, generator = self._state.beliefs, self._generator
        scores = beliefs.scores(
            slot, contexts, self._exploration, self._optimism(), generator
        ).tolist()
        best = max(scores)
        if scores.count(best) == 1:
            return scores.index(best)
        return int(generator.choice([arm for arm, score in enumerate(scores) if score == best]))

    def _record(self, instance: Hashable, context: Floats, reward: float, vector: int) -> None:
        state, slot = self._state, self._slots.setdefault(instance, len(self._slots))
        state.beliefs.reserve(slot)
        state.history.add(slot, vector, context, reward)
        if state.batch is None:
            state.beliefs.observe(slot, vector, context, reward, self._learner.family)
        else:
            state.batch.add(slot, vector, context, reward)
        state.n_seen += 1

    def _labels(self) -> tuple[pd.Index, Floats]:
        labels = pd.Index(list(self._slots), tupleize_cols=False, name="instance")
        order = sort_order(labels)
        return labels[order], order

    def _feature_names(self) -> list[str]:
        if self._inputs.encoder is not None:
            return list(self._inputs.encoder.column_names)
        return [f"x{k + 1}" for k in range(self._inputs.n_features)]
