"""The calls that every bandit answers, and the locks that let threads share one."""

import os
import threading
from collections.abc import Hashable, Mapping
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from molarstats.arrays import Bools, Floats
from molarstats.bandit.learning.beliefs import Beliefs
from molarstats.bandit.learning.history import History
from molarstats.bandit.learning.learners import BatchedLearner, Learner
from molarstats.bandit.learning.rewards import Likelihood
from molarstats.bandit.persistence import files
from molarstats.bandit.persistence.state import State
from molarstats.bandit.policies import reports
from molarstats.bandit.policies.choice import Chooser, of_the_choice
from molarstats.bandit.policies.inputs import BATCH_TYPES, Inputs
from molarstats.bandit.policies.instances import Slots
from molarstats.design.formula.encoder import Encoder
from molarstats.errors import MolarError, check_choice
from molarstats.estimation.arguments import whole_number
from molarstats.estimation.methods import MethodName
from molarstats.results.results import MOLARResults


class Bandit:
    """The interface of every policy here. Make one with `MOLARBandit` or a baseline.

    An instance is one place where the decision is made, named by any hashable label. It may first
    appear at any time, and act in any subset of rounds.

    Every method may be called from several threads. Calls that choose never wait for a refit;
    calls that learn take turns.

    Examples
    --------
    >>> from molarstats.bandit import MOLARBandit
    >>> policy = MOLARBandit(n_features=1)
    >>> policy.update("north", [1.0], reward=2.0)
    >>> policy.select("north", [[1.0], [3.0]])
    1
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
        self._slots: Slots = {}
        self._likelihood = learner.family and Likelihood.of(learner.family)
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
        """The number of rounds ended so far.

        Examples
        --------
        >>> from molarstats.bandit import MOLARBandit
        >>> policy = MOLARBandit(2)
        >>> policy.end_round()
        >>> policy.rounds
        1
        """
        return self._state.rounds

    @property
    def nobs(self) -> int:
        """The number of rewards seen so far.

        Examples
        --------
        >>> from molarstats.bandit import MOLARBandit
        >>> policy = MOLARBandit(1)
        >>> policy.update("north", [1.0], reward=2.0)
        >>> policy.nobs
        1
        """
        return self._state.n_seen

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients now in use: by instance, and under Model P by (instance, arm).

        Examples
        --------
        >>> from molarstats.bandit import LinUCBBandit
        >>> policy = LinUCBBandit(2)
        >>> policy.update("north", [1.0, 0.0], reward=3.0)
        >>> policy.params.loc["north"].to_dict()
        {'x1': 1.5, 'x2': 0.0}
        """
        with self._choosing:
            return reports.params_table(self._state.beliefs.means, self._slots, self._inputs)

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
        if isinstance(instance, BATCH_TYPES):
            return self._select_all(instance, contexts, available, return_probability)
        with self._choosing:
            beliefs = self._state.beliefs
            width = self._optimism()
            decision = self._inputs.decision(self._slots, instance, contexts, available)
            self._check_floor(*decision[1:])
            scores = self._chooser.scores(beliefs, decision, width)
            arm = self._chooser.choose(scores, beliefs, decision, width, self._generator)
            if not return_probability:
                return arm
            chances = self._chooser.probabilities(scores, beliefs, decision, width)
        return arm, float(of_the_choice(chances[arm]))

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
        is_batch = isinstance(instance, BATCH_TYPES)
        if is_batch and not len(instance):
            return np.zeros((0, self._inputs.n_arms or 0))
        with self._choosing:
            batch = self._inputs.batch(self._slots, instance, contexts, available)
            self._check_floor(*batch[1:])
            rows = self._chooser.all_probabilities(self._state.beliefs, batch, self._optimism())
        return rows if is_batch else rows[0]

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
        predictors = errors = np.zeros((0, 0))
        if not isinstance(instance, BATCH_TYPES) or len(instance):
            with self._choosing:
                slots, given, _ = self._inputs.batch(self._slots, instance, contexts, None)
                predictors = self._state.beliefs.all_predictors(slots, given)
                errors = self._learner.errors(self._state.beliefs, slots, given)
        return reports.scores_table(instance, predictors, errors, self._learner.family)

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

        Examples
        --------
        >>> from molarstats.bandit import MOLARBandit
        >>> policy = MOLARBandit(2, "P", n_arms=3)
        >>> policy.update("north", [1.0, 0.5], reward=2.0, arm=1)
        >>> policy.update(["north", "south"], [[1.0, 0.0], [1.0, 2.0]], [0.5, 1.0], arm=[0, 2])
        >>> policy.nobs
        3
        """
        with self._learning:
            for row in self._inputs.rewards(self._slots, instance, context, reward, arm):
                self._record(*row, observes=self._state.batch is None)
                if self._state.history.is_full:
                    self._learner.make_room(self._state)

    def end_round(self) -> None:
        """End a round. Instances learn from each other if that is due, and rewards grow older.

        Examples
        --------
        >>> from molarstats.bandit import MOLARBandit
        >>> policy = MOLARBandit(1)
        >>> policy.update(["north"] * 4, [[1.0]] * 4, [1.9, 2.0, 2.0, 2.1])
        >>> policy.end_round()
        >>> policy.scores("south", [[1.0]])["estimate"].round(1).tolist()  # learned from the north
        [2.0]
        """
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

        Examples
        --------
        >>> from molarstats.bandit import MOLARBandit
        >>> log = {"shop": list("aabb"), "price": [1, 2, 1, 2], "sales": [2.1, 3.9, 1.9, 4.1]}
        >>> policy = MOLARBandit(formula="0 + price", data=log)
        >>> policy.warm_start("shop", log, "sales")
        >>> policy.params["price"].round(1).to_dict()
        {'a': 2.0, 'b': 2.0}
        """
        rows = self._inputs.logged(self._slots, instances, contexts, rewards, arms)
        with self._learning:
            observes = self._state.batch is None and not self._learner.renews_beliefs
            for row in rows:
                self._record(*row, observes=observes)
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

        Examples
        --------
        >>> from molarstats.bandit import MOLARBandit
        >>> policy = MOLARBandit(1)
        >>> policy.update(list("aabb"), [[1], [2], [1], [2]], [2.1, 3.9, 2.9, 6.1])
        >>> policy.results(method="individual").params["x1"].round(2).to_dict()
        {'a': 1.98, 'b': 3.02}
        """
        if arm is None and self._inputs.model == "P":
            raise MolarError("Model P has a fit for each arm. Say which, as in results(arm=0).")
        vector = self._inputs.vector(arm)
        with self._learning:
            history = deepcopy(self._state.history)  # looking must not change later rounding
            now, slots = self._state.rounds, dict(self._slots)
        history.fold(now)
        scale = self._learner.scale
        return reports.fit_history(history, vector, slots, self._inputs, method, scale)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bandit, random state included, to a versioned file.

        Besides running totals, the file holds the latest rows as they were given.

        Parameters
        ----------
        path : path
            Replaced only once the new file is complete.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from molarstats.bandit import MOLARBandit
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     MOLARBandit(2).save(path := pathlib.Path(folder, "policy.molar"))
        ...     path.exists()
        True
        """
        files.write(copy(self), path)  # other threads go on while the copy is written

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
            As in `molarstats.load`, for a bandit with a formula, or one that was pickled.

        Returns
        -------
        Bandit

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from molarstats.bandit import MOLARBandit
        >>> policy, offers = MOLARBandit(1, seed=0), [[1.0]] * 100
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     policy.save(path := pathlib.Path(folder, "policy.molar"))
        ...     resumed = MOLARBandit.load(path)
        >>> resumed.select("north", offers) == policy.select("north", offers)
        True
        """
        return files.read(path, cls, trust, functions or {})

    def _optimism(self) -> float:
        """How many standard errors an upper confidence bound adds."""
        return self._width

    def _select_all(
        self, instances: Any, contexts: Any, available: Any, return_probability: bool
    ) -> Any:
        arms, chances = np.zeros(0, dtype=int), np.zeros((0, 0))
        with self._choosing:
            beliefs, width = self._state.beliefs, self._optimism()
            if len(instances):
                batch = self._inputs.batch(self._slots, instances, contexts, available)
                self._check_floor(*batch[1:])
                arms = self._chooser.choose_all(beliefs, batch, width, self._generator)
                if return_probability:
                    chances = self._chooser.all_probabilities(beliefs, batch, width)
        if not return_probability:
            return arms
        return arms, of_the_choice(chances[np.arange(len(arms)), arms])

    def _check_floor(self, contexts: Floats, available: Bools | None) -> None:
        if self._chooser.floor:
            most = self._inputs.count_arms(contexts)
            self._chooser.check_floor(most if available is None else available.sum(axis=-1).max())

    def _record(
        self, instance: Hashable, context: Floats, reward: float, vector: int, observes: bool
    ) -> None:
        """Keep a reward; if it `observes`, the instance's belief learns from it at once."""
        state = self._state
        with self._choosing:
            slot = self._slots.setdefault(instance, len(self._slots))
            state.beliefs.reserve(slot)
            if observes:
                state.beliefs.observe(slot, vector, context, reward, self._likelihood)
            state.n_seen += 1
        state.countdown[vector] -= 1
        state.history.add(slot, vector, context, reward, state.rounds)
        if state.batch is not None:
            state.batch.add(slot, vector, context, reward, state.rounds)
