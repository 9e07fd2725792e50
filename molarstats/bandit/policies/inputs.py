"""Check what a caller hands to a bandit, before any state changes."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from molarstats.arrays import Bools, Floats, Ints
from molarstats.bandit.policies.instances import Slots, slot_of
from molarstats.design import limits
from molarstats.design.formula import syntax
from molarstats.design.formula.build import learn_encoder, resolve_expressions
from molarstats.design.formula.encoder import Encoder
from molarstats.design.formula.evaluation import evaluate_complete, gather_columns
from molarstats.design.frames import as_frame, get_column
from molarstats.design.newdata import encode_predictors
from molarstats.design.response import Family
from molarstats.design.selection import RowSelection
from molarstats.errors import MolarError, name_some, quote
from molarstats.groupfit.families import is_binomial

BATCH_TYPES = (list, np.ndarray, pd.Series, pd.Index, range)
_LARGEST = 1e100

Decision = tuple[int, Floats, Bools | None]  # the instance's slot, the contexts, the arms on offer
Reward = tuple[Hashable, Floats, float, int]  # the instance, the context, the reward, its vector


class Batch(NamedTuple):
    """The parts of n decisions, each with n in front."""

    slots: Ints
    contexts: Floats
    available: Bools | None

    def decision(self, row: int) -> Decision:
        available = None if self.available is None else self.available[row]
        return int(self.slots[row]), self.contexts[row], available


def encoder_for(formula: str, data: Any, caller: Mapping[str, Any]) -> Encoder:
    """Learn the coding of a formula's right-hand side on example rows."""
    if data is None:
        raise MolarError("formula needs data=: example rows that fix its levels and transforms.")
    frame = as_frame(data)
    terms = syntax.parse(formula).rhs_termlist
    expressions = resolve_expressions(terms, frame, caller)
    selection = RowSelection(len(frame))
    columns = gather_columns(expressions, frame, caller)
    values = evaluate_complete(expressions, columns, selection, learn=True)
    selection.require_rows()
    size = limits.Size(len(frame), 1, holds_rows=False)
    return learn_encoder(terms, dict(zip(expressions, values, strict=True)), columns, size)[0]


def as_contexts(contexts: Any) -> Floats:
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
    return array


def check_available(available: Any, n_arms: int, n_rows: int | None) -> Bools:
    """A mask (K,) of the arms on offer; for `n_rows` choices (n, K), from one mask or from n."""
    shape = (n_arms,) if n_rows is None else (n_rows, n_arms)
    try:
        mask = np.asarray(available)
        if mask.dtype == object:
            mask = np.array(mask.tolist())
    except ValueError:
        mask = np.array(None)
    # With two arms, [0, 1] could as well be meant as the list of both.
    is_flags = mask.dtype.kind in "iuf" and n_arms > 2 and np.isin(mask, (0, 1)).all()
    if mask.dtype != bool and not is_flags:
        raise MolarError(
            "available must hold True or False for each arm, and nothing else. For a list of arms "
            f"use np.isin(range({n_arms}), arms)."
        )
    if mask.shape not in (shape, (n_arms,)):
        raise MolarError(f"available has shape {mask.shape}, but should have {shape}.")
    is_on_offer = np.broadcast_to(mask > 0, shape)
    if not is_on_offer.any(axis=-1).all():
        rows = np.flatnonzero(~is_on_offer.any(axis=-1))
        where = "" if n_rows is None else f" at position {name_some(rows)}"
        raise MolarError(f"available leaves no arm to choose{where}. Allow at least one.")
    return is_on_offer


@dataclass(frozen=True)
class Inputs:
    """The shapes and values that one bandit accepts."""

    model: str
    n_features: int
    n_arms: int | None
    family: Family | None
    encoder: Encoder | None

    @property
    def feature_names(self) -> list[str]:
        if self.encoder is not None:
            return list(self.encoder.column_names)
        return [f"x{k + 1}" for k in range(self.n_features)]

    def decision(self, slots: Slots, instance: Any, contexts: Any, available: Any) -> Decision:
        """One choice to make."""
        slot, choices = slot_of(slots, instance), self.choices(contexts, None)
        if available is None:
            return slot, choices, None
        return slot, choices, check_available(available, self.count_arms(choices), None)

    def batch(self, slots: Slots, instances: Any, contexts: Any, available: Any) -> Batch:
        """One or more choices to make; a single label gives a batch of one."""
        if not isinstance(instances, BATCH_TYPES):
            slot, choices, mask = self.decision(slots, instances, contexts, available)
            return Batch(np.array([slot]), choices[None], None if mask is None else mask[None])
        found = np.array([slot_of(slots, label) for label in instances])
        choices = self.choices(contexts, len(found))
        if available is None:
            return Batch(found, choices, None)
        masks = check_available(available, self.count_arms(choices), len(found))
        return Batch(found, choices, masks)

    def rewards(
        self, slots: Slots, instance: Any, context: Any, reward: Any, arm: Any
    ) -> list[Reward]:
        """One reward, or a batch of them."""
        if not isinstance(instance, BATCH_TYPES):
            slot_of(slots, instance)
            return [(instance, self.played(context, None), self.reward(reward), self.vector(arm))]
        labels = list(instance)
        for label in labels:
            slot_of(slots, label)
        if not labels and not np.size(reward):
            return []
        contexts = self.played(context, len(labels))
        arms = [arm] * len(labels) if np.ndim(arm) == 0 else arm
        for name, values in (("reward", reward), ("arm", arms)):
            if np.shape(values) != (len(labels),):
                raise MolarError(
                    f"{name} has shape {np.shape(values)}; give one for each of {len(labels)} rows."
                )
        rewards = [self.reward(value) for value in reward]
        return list(zip(labels, contexts, rewards, map(self.vector, arms), strict=True))

    def logged(
        self, slots: Slots, instances: Any, contexts: Any, rewards: Any, arms: Any
    ) -> list[Reward]:
        """A batch of rewards, whose other parts may be named columns of `contexts`."""
        given = {"instances": instances, "rewards": rewards, "arms": arms}
        if named := {key: name for key, name in given.items() if isinstance(name, str)}:
            frame = as_frame(contexts)
            given |= {key: get_column(frame, name, key) for key, name in named.items()}
            contexts = frame if self.encoder else frame.drop(columns=list(named.values()))
        labels = list(given["instances"])
        return self.rewards(slots, labels, contexts, given["rewards"], given["arms"])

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

    def count_arms(self, contexts: Floats) -> int:
        """Among how many arms checked contexts choose."""
        return self.n_arms or contexts.shape[-2]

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
            raise MolarError(f"reward must be one finite number, not {quote(reward)}.")
        if self.family is None:
            return value
        if is_binomial(self.family) and not 0 <= value <= 1:
            raise MolarError(f"A Binomial reward must be between 0 and 1, not {quote(reward)}.")
        if value < 0:
            raise MolarError(f"A count reward must be 0 or more, not {quote(reward)}.")
        return value

    def vector(self, arm: Any) -> int:
        """Which coefficient vector an arm's reward informs."""
        if self.model == "C" and (arm is None or (isinstance(arm, str) and self.n_arms is None)):
            return 0
        if arm is None:
            raise MolarError("Model P has a vector for each arm, so update needs arm=.")
        if not isinstance(arm, int | np.integer) or not 0 <= arm < (self.n_arms or np.inf):
            limit = "" if self.n_arms is None else f" to {self.n_arms - 1}"
            raise MolarError(f"arm={quote(arm)} is unknown. Arms are whole numbers from 0{limit}.")
        return int(arm) if self.model == "P" else 0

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
        array = as_contexts(contexts)
        return array, is_table and array.ndim == 2

    @staticmethod
    def _shaped(array: Floats, shape: tuple[int, ...], argument: str) -> Floats:
        if array.shape == shape:
            return array
        if array.shape != (1, *shape):
            raise MolarError(f"{argument} has shape {array.shape}, but should have {shape}.")
        return array[0]
