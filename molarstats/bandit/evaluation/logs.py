"""Read a frame of logged decisions, and what another policy would have done in them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.bandit.policies.inputs import as_contexts, check_available
from molarstats.bandit.policies.instances import in_order
from molarstats.bandit.policies.policy import Bandit
from molarstats.design.frames import as_frame, as_numbers, get_column, per_row
from molarstats.errors import MolarError, count, name_some, quote

_ROUNDING = 1e-6  # how far stored probabilities, perhaps in single precision, may miss a sum of 1


@dataclass(frozen=True)
class Log:
    """n checked decisions among K arms.

    Attributes
    ----------
    labels, codes : (M,) and (n,)
        The instances, and each row's position among them.
    contexts : (n, K, d) under Model C, (n, d) under Model P
    arms, rewards, probabilities : (n,)
    target : (n, K)
        The probabilities of the policy under evaluation.
    """

    labels: pd.Index
    codes: Ints
    contexts: Floats
    arms: Ints
    rewards: Floats
    probabilities: Floats
    target: Floats


def read_log(policy: Any, log: Any, given: dict[str, Any]) -> Log:
    """`given` holds the arguments of `evaluate` that say where each part of a decision is."""
    frame = as_frame(log)
    if len(frame) < 2:
        raise MolarError(f"log has {count(len(frame), 'row')}. Give one for each decision.")
    instances = per_row(frame, given["instance"], "instance")
    _require(frame, ~instances.isna().to_numpy(), instances, "is missing", "Label every row.")
    columns = {name: per_row(frame, given[name], name) for name in ("arm", "reward", "probability")}
    arms, rewards, probabilities = (as_numbers(column, name) for name, column in columns.items())
    _require(
        frame, np.isfinite(rewards), columns["reward"], "is missing or infinite",
        "Wait for late rewards, or fill them in.",
    )  # fmt: skip
    _require(
        frame, (probabilities >= np.finfo(float).eps) & (probabilities <= 1 + _ROUNDING),
        columns["probability"], "is missing, or not a probability above 0 and at most 1,",
        "Log what select(..., return_probability=True) returns.",
    )  # fmt: skip
    is_arm = np.isfinite(arms) & (arms >= 0) & (arms == np.round(arms))
    _require(frame, is_arm, columns["arm"], "is not an arm", "Number the arms from 0.")
    contexts = _contexts(policy, frame, given["contexts"])
    available = given["available"]
    if available is None and "available" in frame.columns:
        available = "available"
    available = _arrays(frame, available, "available")
    target = _target(policy, frame, instances, contexts, available, int(arms.max()) + 1)
    n_arms = target.shape[1]
    _require(
        frame, arms < n_arms, columns["arm"], "is not an arm",
        f"The policy has the arms 0 to {n_arms - 1}.",
    )  # fmt: skip
    chosen = arms.astype(np.int64)
    if available is not None:
        mask = check_available(available, n_arms, len(frame))
        remedy = "Check available."
        _require(frame, mask[np.arange(len(mask)), chosen], columns["arm"], "is withheld", remedy)
        _require(frame, ~(target * ~mask).any(axis=1), "policy", "picks a withheld arm", remedy)
    codes, found = pd.factorize(instances.astype(object))
    labels, order = in_order(found)
    return Log(
        labels, np.argsort(order)[codes], contexts, chosen, rewards,
        np.minimum(probabilities, 1.0), target,
    )  # fmt: skip


def _require(frame: pd.DataFrame, is_fine: Any, what: Any, fault: str, remedy: str) -> None:
    if not is_fine.all():
        name = what if isinstance(what, str) else f"The column {quote(what.name)}"
        rows = frame.index[~is_fine]
        raise MolarError(
            f"{name} {fault} in {count(len(rows), 'row')} of the log ({name_some(rows)}). {remedy}"
        )


def _names_columns(value: Any) -> bool:
    return isinstance(value, list | tuple | pd.Index) and all(isinstance(v, str) for v in value)


def _arrays(frame: pd.DataFrame, value: Any, argument: str) -> Any:
    """Resolve the name of a column of arrays, or the names of several columns, to an array."""
    if _names_columns(value) and len(value):
        return pd.concat([get_column(frame, name, argument) for name in value], axis=1)
    if not isinstance(value, str | pd.Series):
        return value
    # Parquet and Arrow give a matrix back as an array of arrays.
    return [
        list(cell) if isinstance(cell, np.ndarray) and cell.dtype == object else cell
        for cell in per_row(frame, value, argument)
    ]


def _contexts(policy: Any, frame: pd.DataFrame, given: Any) -> Floats:
    inputs = policy._inputs if isinstance(policy, Bandit) else None
    if given is None:
        given = _default_contexts(policy, frame)
    values = _arrays(frame, given, "contexts")
    if isinstance(values, list) and values:
        if all(isinstance(cell, pd.DataFrame) for cell in values):
            values = pd.concat(values)
        elif all(map(np.isscalar, values)):
            values = np.array(values)[:, None]
    if inputs is not None:
        is_played_only = isinstance(values, pd.DataFrame) and len(values) == len(frame)
        if inputs.model == "C" and is_played_only:
            raise MolarError(
                "Model C needs the contexts of all arms, not only of the one played. Give contexts "
                "as an array (decisions, arms, features), a column of matrices, or a frame with a "
                "row for each arm."
            )
        return inputs.choices(values, len(frame))
    array = as_contexts(values)
    if array.ndim not in (2, 3) or len(array) != len(frame):
        raise MolarError(
            f"contexts has shape {array.shape}, but needs ({len(frame)}, features) or "
            f"({len(frame)}, arms, features)."
        )
    return array


def _default_contexts(policy: Any, frame: pd.DataFrame) -> Any:
    for name in ("contexts", "context"):
        if name in frame.columns:
            return name
    if not isinstance(policy, Bandit):
        return np.ones((len(frame), 1))
    if policy._inputs.encoder is not None:
        return frame
    if set(policy._inputs.feature_names) <= set(frame.columns):
        return policy._inputs.feature_names
    raise MolarError(
        "The log has no column 'contexts'. Say where they are with contexts=: a column of arrays, "
        "a list of columns, or an array."
    )


def _target(
    policy: Any,
    frame: pd.DataFrame,
    instances: pd.Series,
    contexts: Floats,
    available: Any,
    n_logged: int,
) -> Floats:
    """The policy's probabilities (n, K) in the logged decisions."""
    if isinstance(policy, Bandit):
        return policy.probabilities(instances, contexts, available=available)
    if isinstance(policy, type):
        raise MolarError(f"policy is the class {policy.__name__}. Give a bandit that has learned.")
    if callable(policy):
        policy = policy(instances.to_numpy(copy=True), contexts.copy())
    try:
        choices = np.asarray(_arrays(frame, policy, "policy"), dtype=np.float64)
    except MolarError:
        raise
    except (TypeError, ValueError):
        choices = np.zeros(0)
    known = contexts.shape[1] if contexts.ndim == 3 else None
    if choices.shape == (len(frame),):
        n_arms = known or (n_logged if available is None else np.shape(available)[-1])
        _require(
            frame, np.isin(choices, range(n_arms)), "policy", "picks an unknown arm",
            f"The log has the arms 0 to {n_arms - 1}.",
        )  # fmt: skip
        return 1.0 * (choices[:, None] == np.arange(n_arms))
    if choices.ndim != 2 or choices.shape != (len(frame), known or choices.shape[1]):
        raise MolarError(
            f"policy must be a bandit, or give an arm for each of the {len(frame):,} decisions, or "
            f"probabilities of shape ({len(frame)}, {known or 'arms'})."
        )
    is_fine = (choices >= 0).all(axis=1) & (np.abs(choices.sum(axis=1) - 1) <= _ROUNDING)
    _require(
        frame, is_fine, "policy", "has probabilities that are negative or do not sum to 1",
        "Give each row a distribution over all arms.",
    )  # fmt: skip
    return choices
