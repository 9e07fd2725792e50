"""What all bandits have in common: choosing, observing, reporting, saving."""

import os
import threading
from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from molarstats.arrays import Bools, Floats
from molarstats.bandit.beliefs import NEWCOMER, Beliefs
from molarstats.bandit.choice import Chooser, of_the_choice
from molarstats.bandit.history import History
from molarstats.bandit.inputs import BATCH_TYPES, Inputs, check_available
from molarstats.bandit.learners import BatchedLearner, Learner
from molarstats.bandit.state import State
from molarstats.design.formula.encoder import Encoder
from molarstats.design.frames import as_frame, get_column
from molarstats.design.labels import sort_order
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, check_choice
from molarstats.estimation.arguments import whole_number
from molarstats.estimation.options import check_options
from molarstats.estimation.pipeline import estimate
from molarstats.fusion.methods import MethodName
from molarstats.groupfit.families import mean_of
from molarstats.results.results import MOLARResults
from molarstats.storage import archive
from molarstats.storage.coherence import check_bandit
from molarstats.storage.schemas import SchemaReader, pack_encoder, pack_family, unpack_family

# One choice to make: the instance's slot, the contexts, and the arms on offer.
Decision = tuple[int, Floats, Bools | None]

_ADAPTIVE_DATA_NOTE = (
    "The rows were collected adaptively by a bandit, which biases estimates and makes intervals "
    "and tests less reliable than stated."
)


class Bandit:
    """The interface of every policy here. Make one with `MOLARBandit` or a baseline.

    An instance is one place where the decision is made, named by any hashable label. It may first
    appear at any time, and act in any subset of rounds.

    Every method may be called from several threads. Calls that choose never wait for a refit;
    calls that learn take turns.
    """

    def _begin(
        self,
        arguments: dict[str, Any],
        learner: Learner,
        exploration: str = "greedy",
        width: float = 1.0,
        encoder: Encoder | None = None,
        variance: float = 1.0,
    ) -> None:
        """Start afresh. `arguments` would make this bandit again; `variance` is the first prior."""
        model, n_arms = arguments["model"], arguments["n_arms"]
        check_choice("model", model, ("C", "P"))
        if model == "P" and n_arms is None:
            raise MolarError("Model P needs n_arms, the number of arms.")
        n_arms = None if n_arms is None else whole_number("n_arms", n_arms, 1)
        n_features = whole_number("n_features", arguments["n_features"], 1)
        n_vectors = n_arms if model == "P" and n_arms else 1
        self._arguments, self._learner = arguments, learner
        self._chooser = Chooser(exploration, arguments.get("min_probability") or 0.0)
        self._chooser.check_floor(n_arms or 1)
        self._width, self._variance = width, variance
        self._inputs = Inputs(model, n_features, n_arms, learner.family, encoder)
        self._generator = np.random.default_rng(arguments.pop("seed"))
        self._slots: dict[Hashable, int] = {}
        history = History.empty(n_vectors, n_features, learner.family, arguments.get("half_life"))
        batch = deepcopy(history) if isinstance(learner, BatchedLearner) else None
        self._state = State(Beliefs.vague(n_vectors, n_features, variance), history, batch)
        self._state.next_refit = arguments.get("first_batch") or 1
        self._make_locks()

    def _make_locks(self) -> None:
        # What changes the state holds `_learning`, perhaps through a whole refit. What reads
        # or edits the beliefs, slots or generator holds `_choosing`, briefly, and takes it second.
        self._learning, self._choosing = threading.RLock(), threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        with self._learning, self._choosing:
            locks = ("_learning", "_choosing")
            kept = {name: value for name, value in vars(self).items() if name not in locks}
            changing = ("_arguments", "_generator", "_state")
            return kept | {n: deepcopy(kept[n]) for n in changing} | {"_slots": dict(self._slots)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._make_locks()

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
        with self._choosing:
            labels, order = self._labels()
            means = self._state.beliefs.means[order]
        if self._inputs.model == "P":
            labels = by_instance(labels, pd.RangeIndex(means.shape[1], name="arm"))
        return pd.DataFrame(means.reshape(-1, means.shape[2]), labels, self._feature_names())

    def select(
        self,
        instance: Any,
        contexts: Any,
        *,
        available: Any = None,
        return_probability: bool = False,
    ) -> Any:
        """Choose an arm.

        Parameters
        ----------
        instance : label, or list or array of n labels
            A list or array serves many instances at once.
        contexts : array or frame
            Model C: (arms, features); Model P: (features,); with n in front for many instances.
            A frame has one row for each arm (C) or one row (P), instance after instance.
        available : booleans of shape (arms,) or (n, arms), optional
            An arm marked False is never chosen.
        return_probability : bool
            Also return the probability with which the arm was chosen, to log for `evaluate`.

        Returns
        -------
        arm : int, or array of n ints
            Arms are numbered from 0. Ties are broken at random.
        probability : float, or array of n floats
            Only with `return_probability`.

        Examples
        --------
        >>> from molarstats.bandit import MOLARBandit
        >>> policy = MOLARBandit(2, "P", 3, seed=0)
        >>> policy.select("north", [1, 0], available=[False, True, False], return_probability=True)
        (1, 1.0)
        """
        arms, chances = [], []
        with self._choosing:
            beliefs, width = self._state.beliefs, self._optimism()
            for decision in self._decisions(instance, contexts, available):
                arms.append(self._chooser.choose(beliefs, *decision, width, self._generator))
                if return_probability:
                    of_all = self._chooser.probabilities(beliefs, *decision, width)
                    chances.append(of_the_choice(of_all, arms[-1]))
        if not isinstance(instance, BATCH_TYPES):
            return (arms[0], chances[0]) if return_probability else arms[0]
        chosen = np.array(arms, dtype=int)
        return (chosen, np.array(chances)) if return_probability else chosen

    def probabilities(self, instance: Any, contexts: Any, *, available: Any = None) -> Floats:
        """Give the probability with which `select` would now choose each arm.

        Parameters
        ----------
        instance, contexts, available
            As in `select`.

        Returns
        -------
        array of shape (arms,), or (n, arms)

        Examples
        --------
        >>> from molarstats.bandit import MOLARBandit
        >>> policy = MOLARBandit(1, min_probability=0.1)
        >>> policy.update("north", [1.0], reward=2.0)
        >>> policy.probabilities("north", [[1.0], [2.0], [3.0]], available=[True, True, False])
        array([0.1, 0.9, 0. ])
        """
        with self._choosing:
            beliefs, width = self._state.beliefs, self._optimism()
            rows = [
                self._chooser.probabilities(beliefs, *decision, width)
                for decision in self._decisions(instance, contexts, available)
            ]
        if not isinstance(instance, BATCH_TYPES):
            return rows[0]
        return np.array(rows) if rows else np.zeros((0, self._inputs.n_arms or 0))

    def scores(self, instance: Any, contexts: Any) -> pd.DataFrame:
        """Give each arm's expected reward and its standard error, as now believed.

        Parameters
        ----------
        instance, contexts
            As in `select`.

        Returns
        -------
        DataFrame
            Columns ``estimate`` and ``std_error``, on the scale of the reward. Indexed by arm, or
            for many instances by (instance, arm), in the order given. The paper's policies keep no
            error of their estimate: they give that of the instance's own fit to its last batch,
            and infinity until there is one.

        Examples
        --------
        >>> from molarstats.bandit import LinUCBBandit
        >>> policy = LinUCBBandit(1)
        >>> policy.update(["north"] * 3, [[1.0]] * 3, [2.0, 3.0, 3.0])
        >>> policy.scores("north", [[1.0], [2.0]]).to_dict("list")
        {'estimate': [2.0, 4.0], 'std_error': [0.5, 1.0]}
        """
        with self._choosing:
            beliefs = self._state.beliefs
            pairs = [
                (beliefs.predictors(slot, given), self._learner.errors(beliefs, slot, given))
                for slot, given, _ in self._decisions(instance, contexts, None, chooses=False)
            ]
        predictors, errors = np.concatenate([np.zeros((2, 0)), *pairs], axis=1)
        if (family := self._learner.family) is not None:
            errors = errors * np.abs(family.link.inverse_deriv(predictors))
        index: pd.Index = pd.RangeIndex(len(pairs[0][0]) if pairs else 0, name="arm")
        if isinstance(instance, BATCH_TYPES):
            index = by_instance(instance, index)
        return pd.DataFrame({"estimate": mean_of(family, predictors), "std_error": errors}, index)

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
        with self._learning:
            for row in self._rewards(instance, context, reward, arm):
                self._record(*row)
                if self._state.history.is_full:
                    self._learner.make_room(self._state)

    def end_round(self) -> None:
        """End a round. Instances learn from each other if that is due, and rewards grow older."""
        with self._learning:
            self._state.rounds += 1
            if self._learner.is_due(self._state):
                self._learner.learn(self._state)

    def add_arm(self) -> int:
        """Add an arm under Model P. Nothing is known of it, so exploration soon tries it.

        Returns
        -------
        int
            The new arm's number.

        Examples
        --------
        >>> from molarstats.bandit import MOLARBandit
        >>> MOLARBandit(4, "P", n_arms=2).add_arm()
        2
        """
        if self._inputs.model != "P":
            raise MolarError(
                "add_arm is for Model P. Under Model C, leave out n_arms and give select a "
                "context for each arm on offer."
            )
        with self._learning:
            arm = len(self._state.countdown)
            self._chooser.check_floor(arm + 1)
            with self._choosing:
                self._state.add_vector(self._variance)
                self._inputs = replace(self._inputs, n_arms=arm + 1)
                self._arguments["n_arms"] = arm + 1
            if self._state.n_seen and self._state.batch is None:
                self._learner.learn(self._state)
        return arm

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
        rows = self._rewards(list(given["instances"]), contexts, given["rewards"], given["arms"])
        with self._learning:
            for row in rows:
                self._record(*row)
                # Binary and count rewards wait, to be condensed at the fit to all of them.
                if self._learner.family is None and self._state.history.is_full:
                    self._learner.make_room(self._state)
            if self._state.n_seen:
                self._learner.learn(self._state, afresh=True)

    def results(self, arm: int | None = None, method: MethodName = "adaptive") -> MOLARResults:
        """Fit all rewards seen so far, with instances as groups.

        Adaptively collected data weaken the intervals, and the summary says so. With a half-life,
        a reward counts as the fraction of one that it has faded to.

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
        with self._learning:
            history = deepcopy(self._state.history)  # looking must not change later rounding
            now, (labels, order) = self._state.rounds, self._labels()
        history.fold(now)
        has_rows = history.weights[order, vector] > 0
        if not has_rows.any():
            raise MolarError("There are no rewards to fit yet, or all have faded. Call update.")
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

        Besides running totals, the file holds the latest rows as they were given.

        Parameters
        ----------
        path : path
            Replaced only once the new file is complete.
        """
        frozen = self.__getstate__()  # other threads go on while the file is written
        arguments = frozen["_arguments"]
        if "family" in arguments:
            arguments["family"] = pack_family(self._learner.family)
        content = {
            "policy": type(self).__name__,
            "arguments": arguments,
            "encoder": pack_encoder(self._inputs.encoder),
            "instances": list(frozen["_slots"]),
            "state": frozen["_state"].packed(),
            "random": frozen["_generator"].bit_generator.state,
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
            arguments = content["arguments"]
            if "formula" in arguments:  # `save` never writes one, and the constructor would run it
                raise ValueError("it has a formula among its arguments")
            if "family" in arguments:
                arguments["family"] = unpack_family(arguments["family"])
            bandit = policies[content["policy"]](**arguments)
            encoder = SchemaReader(trust, functions or {}).encoder(content["encoder"])
            check_bandit(content, encoder)
            bandit._inputs = replace(bandit._inputs, encoder=encoder)
            bandit._slots = {label: slot for slot, label in enumerate(content["instances"])}
            bandit._state = State.unpacked(content["state"])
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

    def _decisions(
        self, instance: Any, contexts: Any, available: Any, chooses: bool = True
    ) -> list[Decision]:
        """Check one choice to make, or a batch of them."""
        inputs, is_batch = self._inputs, isinstance(instance, BATCH_TYPES)
        slots = [self._slot(label) for label in instance] if is_batch else [self._slot(instance)]
        if not slots:
            return []
        n_rows = len(slots) if is_batch else None
        choices, masks = inputs.choices(contexts, n_rows), None
        most = inputs.count_arms(choices)
        if available is not None:
            masks = check_available(available, most, n_rows)
            most = int(masks.sum(axis=-1).max())
        if chooses:
            self._chooser.check_floor(most)
        if not is_batch:
            return [(slots[0], choices, masks)]
        each = [None] * len(slots) if masks is None else masks
        return list(zip(slots, choices, each, strict=True))

    def _rewards(
        self, instance: Any, context: Any, reward: Any, arm: Any
    ) -> list[tuple[Hashable, Floats, float, int]]:
        """Check one reward, or a batch of them."""
        inputs = self._inputs
        if not isinstance(instance, BATCH_TYPES):
            self._slot(instance)
            played = inputs.played(context, None)
            return [(instance, played, inputs.reward(reward), inputs.vector(arm))]
        labels = list(instance)
        n_rows = len([self._slot(label) for label in labels])
        if not n_rows and not np.size(reward):
            return []
        contexts = inputs.played(context, n_rows)
        return list(zip(labels, contexts, *inputs.outcomes(reward, arm, n_rows), strict=True))

    def _record(self, instance: Hashable, context: Floats, reward: float, vector: int) -> None:
        state = self._state
        with self._choosing:
            slot = self._slots.setdefault(instance, len(self._slots))
            state.beliefs.reserve(slot)
            if state.batch is None:
                state.beliefs.observe(slot, vector, context, reward, self._learner.family)
            state.n_seen += 1
        state.countdown[vector] -= 1
        state.history.add(slot, vector, context, reward, state.rounds)
        if state.batch is not None:
            state.batch.add(slot, vector, context, reward, state.rounds)

    def _labels(self) -> tuple[pd.Index, Floats]:
        labels = pd.Index(list(self._slots), tupleize_cols=False, name="instance")
        order = sort_order(labels)
        return labels[order], order

    def _feature_names(self) -> list[str]:
        if self._inputs.encoder is not None:
            return list(self._inputs.encoder.column_names)
        return [f"x{k + 1}" for k in range(self._inputs.n_features)]


def by_instance(labels: Any, inner: pd.Index) -> pd.MultiIndex:
    """Each label with each of `inner`, in the order given. Labels need not be comparable."""
    codes, distinct = pd.Index(list(labels), tupleize_cols=False).factorize()
    pairs = [codes.repeat(len(inner)), np.tile(np.arange(len(inner)), len(codes))]
    return pd.MultiIndex([distinct, inner], pairs, names=["instance", inner.name])
