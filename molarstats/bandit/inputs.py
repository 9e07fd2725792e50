"""Check what a caller hands to a bandit, before any state changes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.design import limits
from molarstats.design.formula import syntax
from molarstats.design.formula.build import learn_encoder, resolve_expressions
from molarstats.design.formula.encoder import Encoder
from molarstats.design.formula.evaluation import evaluate_complete, gather_columns
from molarstats.design.frames import as_frame
from molarstats.design.newdata import encode_predictors
from molarstats.design.selection import RowSelection
from molarstats.errors import MolarError

BATCH_TYPES = (list, np.ndarray, pd.Series, pd.Index, range)
_LARGEST = 1e100


def encoder_for(formula: str, data: Any, caller: Mapping[str, Any]) -> Encoder:
    """Settle the coding of a formula's right-hand side on example rows."""
    if data is None:
        raise MolarError("formula needs data=: example rows that fix its levels and transforms.")
    frame, terms = as_frame(data), syntax.parse(formula).rhs_termlist
    expressions = resolve_expressions(terms, frame, caller)
    selection, columns = RowSelection(len(frame)), gather_columns(expressions, frame, caller)
    values = evaluate_complete(expressions, columns, selection, learn=True)
    selection.require_rows()
    size = limits.Size(len(frame), 1, holds_rows=False)
    return learn_encoder(terms, expressions, values, columns, size)[0]


@dataclass(frozen=True)
class Inputs:
    """The shapes and values that one bandit accepts."""

    model: str
    n_features: int
    n_arms: int | None
    is_binary: bool
    encoder: Encoder | None

    def choices(self, contexts: Any, n_instances: int | None) -> Floats:
        """Contexts to choose by: (K, d) or (d,), with one more axis in front for a batch."""
        array, is_table = self._numbers(contexts)
        front = () if n_instances is None else (n_instances,)
        if self.model == "P":
            return self._shaped(array, (*front, self.n_features), "contexts")
        if is_table and n_instances and len(array) % n_instances == 0:
            array = array.reshape(n_instances, -1, array.shape[1])
        n_arms = self.n_arms or (array.shape[-2] if array.ndim == len(front) + 2 else 0)
        if array.shape != (*front, n_arms, self.n_features) or not n_arms:
            wanted = ", ".join(map(str, (*front, self.n_arms or "arms", self.n_features)))
            raise MolarError(f"contexts has shape {array.shape}, but Model C needs ({wanted}).")
        return array

    def played(self, context: Any, n_rows: int | None) -> Floats:
        """The contexts of the arms played: (d,), or (n, d) for a batch."""
        shape = (self.n_features,) if n_rows is None else (n_rows, self.n_features)
        return self._shaped(self._numbers(context)[0], shape, "context (of the arm played)")

    def reward(self, reward: Any) -> float:
        try:
            value = float(reward) if isinstance(reward, float) or np.ndim(reward) == 0 else np.nan
        except (TypeError, ValueError):
            value = np.nan
        if not abs(value) < _LARGEST or isinstance(reward, str):
            raise MolarError(f"reward must be one finite number, not {reward!r}.")
        if self.is_binary and not 0 <= value <= 1:
            raise MolarError(f"A Binomial reward must be between 0 and 1, not {reward!r}.")
        return value

    def vector(self, arm: Any) -> int:
        """Which coefficient vector an arm's reward informs."""
        if arm is None and self.model == "C":
            return 0
        if arm is None:
            raise MolarError("Model P has a vector for each arm, so update needs arm=.")
        if not isinstance(arm, int | np.integer) or not 0 <= arm < (self.n_arms or np.inf):
            limit = "" if self.n_arms is None else f" to {self.n_arms - 1}"
            raise MolarError(f"arm={arm!r} is unknown. Arms are whole numbers from 0{limit}.")
        return int(arm) if self.model == "P" else 0

    def outcomes(self, rewards: Any, arms: Any, n_rows: int) -> tuple[list[float], Ints]:
        """Rewards and vectors for a batch."""
        arms = [arms] * n_rows if np.ndim(arms) == 0 else arms
        for name, values in (("reward", rewards), ("arm", arms)):
            if np.shape(values) != (n_rows,):
                raise MolarError(
                    f"{name} has shape {np.shape(values)}; give one for each of {n_rows} rows."
                )
        return [self.reward(value) for value in rewards], np.array(
            [self.vector(a) for a in arms], dtype=int
        )

    def _numbers(self, contexts: Any) -> tuple[Floats, bool]:
        is_table = not isinstance(contexts, np.ndarray | list | tuple)
        if is_table and self.encoder is not None:
            frame = as_frame(contexts)
            selection = RowSelection(len(frame))
            array = encode_predictors(self.encoder, frame, selection)
            if selection.dropped:
                raise MolarError(
                    f"The contexts are incomplete ({', '.join(selection.dropped)}). Fill them."
                )
            return array, True
        try:
            array = np.asarray(contexts, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise MolarError(
                "contexts must be a rectangular array of numbers. For factors, make the bandit "
                "with formula= and data=."
            ) from error
        flat = array.ravel()
        if not np.vdot(flat, flat) < _LARGEST:
            raise MolarError("contexts holds NaN, infinite or enormous values. Mend them.")
        return array, is_table and array.ndim == 2

    @staticmethod
    def _shaped(array: Floats, shape: tuple[int, ...], argument: str) -> Floats:
        if array.shape == shape:
            return array
        if array.shape != (1, *shape):
            raise MolarError(f"{argument} has shape {array.shape}, but should have {shape}.")
        return array[0]
