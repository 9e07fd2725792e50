"""Worlds to try a policy in: the paper's simulation, and its replay of a real table."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy

from molarstats.arrays import Floats, Ints
from molarstats.deferred import sm_families
from molarstats.design.formula.build import Call, design_from_formula
from molarstats.design.response import Family, check_family
from molarstats.errors import MolarError, check_choice
from molarstats.estimation.arguments import number, per_group, whole_number
from molarstats.groupfit.families import is_binomial, is_linear, mean_of
from molarstats.simulate import coefficients, draw


@dataclass(frozen=True)
class Round:
    """The n active instances, their contexts, and each arm's expected and actual reward (n, K)."""

    instances: Ints
    contexts: Floats
    expected: Floats
    rewards: Floats


class Synthetic:
    """The paper's simulation: normal contexts, and instances that differ in a few coefficients.

    Parameters
    ----------
    n_instances, n_features, sparsity, n_arms : int
        The paper's M, d, s and K. With ``sparsity=n_features`` instances share nothing.
    model : {"C", "P"}
    noise : float
        The standard deviation of Gaussian rewards.
    family : statsmodels family, optional
        ``Binomial()`` for rewards of 0 and 1, or ``Poisson()`` for counts.
    activation : float or array, optional
        Each instance's probability of acting in a round. By default uniform, drawn per run.
    intercept : bool
        Make the first feature the constant 1.
    dense : float
        The standard deviation of a further small deviation in every coefficient.
    change_at : int, optional
        After this many rounds, all coefficients are drawn afresh.

    Attributes
    ----------
    n_features, n_arms : int
    model : str
    labels : Index
        The instances.

    Examples
    --------
    >>> from molarstats.bandit import Synthetic
    >>> from molarstats.bandit import LinUCBBandit, simulate
    >>> world = Synthetic(n_instances=4, n_features=3, sparsity=1, change_at=10)
    >>> simulate({"LinUCB": LinUCBBandit}, world, rounds=20, seeds=1, checkpoints=2).shape
    (8, 6)
    """

    def __init__(
        self,
        n_instances: int = 20,
        n_features: int = 30,
        sparsity: int = 2,
        n_arms: int = 3,
        *,
        model: Literal["C", "P"] = "C",
        noise: float = 0.5,
        family: Family | None = None,
        activation: Any = None,
        intercept: bool = False,
        dense: float = 0.0,
        change_at: int | None = None,
    ) -> None:
        check_choice("model", model, ("C", "P"))
        coefficients(n_instances, n_features, sparsity)  # checks them
        self.labels = pd.RangeIndex(n_instances)
        self.n_features = n_features
        self.model = model
        self.n_arms = whole_number("n_arms", n_arms, 2)
        self._sparsity = sparsity
        self._intercept = intercept
        self._noise = number("noise", noise, 0, np.inf, "[)")
        self._family = family and check_family(family)
        is_count = isinstance(self._family, sm_families.Poisson)
        if not (is_linear(self._family) or is_binomial(self._family) or is_count):
            raise MolarError("family must be Gaussian, Binomial or Poisson.")
        self._dense = number("dense", dense, 0, np.inf, "[)")
        self._change_at = None if change_at is None else whole_number("change_at", change_at, 1)
        self._activation = None if activation is None else _probabilities(activation, self.labels)

    def _draw_params(self, generator: np.random.Generator) -> Floats:
        shape = len(self.labels), self.n_features, self._sparsity
        n_vectors = self.n_arms if self.model == "P" else 1
        vectors = [coefficients(*shape, seed=generator)[1] for _ in range(n_vectors)]
        params = np.stack(vectors, axis=1)
        if self._dense:
            params += self._dense * generator.standard_normal(params.shape)
        return params

    def _play(self, generator: np.random.Generator) -> tuple[Floats, Iterator[Round]]:
        params = self._draw_params(generator)
        activation = generator.random(len(params)) if self._activation is None else self._activation
        return activation, self._rounds(params, activation, generator)

    def _rounds(
        self, params: Floats, activation: Floats, generator: np.random.Generator
    ) -> Iterator[Round]:
        n_contexts = self.n_arms if self.model == "C" else 1
        for now in count():
            if now == self._change_at:
                params = self._draw_params(generator)
            active = np.flatnonzero(generator.random(len(params)) < activation)
            contexts = generator.standard_normal((len(active), n_contexts, self.n_features))
            if self._intercept:
                contexts[:, :, 0] = 1.0
            expected = mean_of(self._family, (contexts * params[active]).sum(axis=2))
            rewards = draw(self._family, expected, self._noise, generator)
            contexts = contexts if self.model == "C" else contexts[:, 0]
            yield Round(active, contexts, expected, rewards)


class Replay:
    """The paper's replay of a table: draw rows of a group, and pick the highest outcome.

    It follows Model C. Rows are drawn without replacement, so a group stops acting when it runs
    out. Regret is the best outcome drawn less the outcome chosen.

    Parameters
    ----------
    formula, data, groups
        As in `molarstats.ols`. The response is the reward, and the terms are the context.
    n_arms : int
        The rows drawn at a time.
    activation : float, dict or array, optional
        Each group's probability of acting in a round. By default its size over the largest size.

    Attributes
    ----------
    n_features, n_arms : int
    model : str
    labels : Index
        The groups.
    dropped_rows : dict
        The numbers of incomplete rows left out, by reason.

    Examples
    --------
    >>> from molarstats.bandit import Replay
    >>> table = {"school": list("aaaabb"), "hours": range(6), "score": [3, 5, 4, 7, 8, 9]}
    >>> world = Replay("score ~ hours", table, "school")
    >>> list(world.labels), world.n_features
    (['a', 'b'], 2)
    """

    def __init__(
        self, formula: str, data: Any, groups: Any, *, n_arms: int = 2, activation: Any = None
    ) -> None:
        caller = patsy.EvalEnvironment.capture(1).namespace
        design = design_from_formula(Call(formula, groups, None, {}, caller), data)
        self.labels, self.dropped_rows = design.schema.labels, design.schema.dropped_rows
        self.n_features, self.model = len(design.schema.columns), "C"
        self.n_arms = whole_number("n_arms", n_arms, 2)
        self._rows, self._place = design.rows, np.argsort(design.rows.groups)
        sizes = design.rows.sizes[self._place]
        self._activation = (
            sizes / sizes.max() if activation is None else _probabilities(activation, self.labels)
        )

    def _play(self, generator: np.random.Generator) -> tuple[Floats, Iterator[Round]]:
        rows = self._rows
        shuffled = rows.shuffled(generator)

        def rounds() -> Iterator[Round]:
            cursor, end = rows.starts[self._place], rows.starts[self._place + 1]
            while True:
                acts = generator.random(len(cursor)) < self._activation
                active = np.flatnonzero(acts & (cursor + self.n_arms <= end))
                drawn = rows.table.T[shuffled[cursor[active, None] + np.arange(self.n_arms)]]
                cursor[active] += self.n_arms
                yield Round(active, drawn[:, :, :-1], drawn[:, :, -1], drawn[:, :, -1])

        return self._activation, rounds()


def _probabilities(activation: Any, labels: pd.Index) -> Floats:
    values = per_group("activation", activation, labels, "[)")
    number("activation", values.max(), 0, 1, "[]")
    return values
