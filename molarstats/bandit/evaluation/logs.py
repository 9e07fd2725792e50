"""Read a frame of logged decisions, and what another policy would have done in them."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.bandit.policies.inputs import as_contexts, check_available
from molarstats.bandit.policies.instances import in_order
from molarstats.bandit.policies.policy import Bandit
from molarstats.design.frames import as_frame, as_numbers, get_column, per_row
from molarstats.design.labels import match_labels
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
    arm_labels, arms : (K,) and (n,)
        The arms, and the position among them of the one played.
    rewards, probabilities : (n,)
    target : (n, K)
        The probabilities of the policy under evaluation.
    """

    labels: pd.Index
    codes: Ints
    contexts: Floats
    arm_labels: pd.Index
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
    played = columns["arm"]
    _require(frame, played.notna().to_numpy(), played, "is missing, so not an arm,", "Fill it.")
    rewards = as_numbers(columns["reward"], "reward")
    probabilities = as_numbers(columns["probability"], "probability")
    _require(
        frame, np.isfinite(rewards), columns["reward"], "is missing or infinite",
        "Wait for late rewards, or fill them in.",
    )  # fmt: skip
    _require(
        frame, (probabilities >= np.finfo(float).eps) & (probabilities <= 1 + _ROUNDING),
        columns["probability"], "is missing, or not a probability above 0 and at most 1,",
        "Log what select(..., return_probability=True) returns.",
    )  # fmt: skip
    contexts = _contexts(policy, frame, given["contexts"])
    available = given["available"]
    if available is None and "available" in frame.columns:
        available = "available"
    available = _arrays(frame, available, "available")
    target, arms = _target(policy, frame, instances, contexts, available, played)
    n_arms = len(arms)
    chosen = _positions(played, arms)
    _require(frame, chosen >= 0, played, "is not an arm", _numbering(n_arms))
    if available is not None:
        mask = check_available(available, n_arms, len(frame))
        remedy = "Check available."
        _require(frame, mask[np.arange(len(mask)), chosen], played, "is withheld", remedy)
        _require(frame, ~(target * ~mask).any(axis=1), "policy", "picks a withheld arm", remedy)
    codes, found = pd.factorize(instances.astype(object))
    labels, order = in_order(found)
    return Log(
        labels, np.argsort(order)[codes], contexts, arms, chosen, rewards,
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
    played: pd.Series,
) -> tuple[Floats, pd.Index]:
    """The policy's probabilities (n, K) in the logged decisions, and the K arms."""
    if isinstance(policy, Bandit):
        target = policy.probabilities(instances, contexts, available=available)
        return target, pd.RangeIndex(target.shape[1])
    if isinstance(policy, type):
        raise MolarError(f"policy is the class {policy.__name__}. Give a bandit that has learned.")
    if callable(policy):
        policy = policy(instances.to_numpy(copy=True), contexts.copy())
    if not _lists_arms(policy, frame):
        policy = _arrays(frame, policy, "policy")
    known = contexts.shape[1] if contexts.ndim == 3 else None
    if np.asarray(policy, dtype=object).shape == (len(frame),):
        n_arms = known or (None if available is None else np.shape(available)[-1])
        return _certain(frame, pd.Series(list(policy)), played, n_arms)
    try:
        choices = np.asarray(policy, dtype=np.float64)
    except (TypeError, ValueError):
        choices = np.zeros(0)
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
    return choices, pd.RangeIndex(choices.shape[1])


def _lists_arms(policy: Any, frame: pd.DataFrame) -> bool:
    """Whether a list of text has an arm for each decision, rather than a column for each arm."""
    if not _names_columns(policy) or len(policy) != len(frame):
        return False
    return len(set(policy) & set(frame.columns)) < len(policy)


def _certain(
    frame: pd.DataFrame, picks: pd.Series, played: pd.Series, n_arms: int | None
) -> tuple[Floats, pd.Index]:
    """The target of a policy that picks one arm. `n_arms` is given if arms must be positions."""
    is_label = picks.notna() & picks.map(pd.api.types.is_hashable)
    _require(frame, is_label.to_numpy(bool), "policy", "picks no single arm", "Give one arm a row.")
    logged = in_order(played.astype(object).unique())[0].rename(None)
    # Small numbers stay the columns of the predictions, even if a few were never played.
    if n_arms is None and all(isinstance(arm, Real) for arm in logged):
        n_arms = int(logged.max()) + 1 if logged.isin(range(2 * len(logged) + 1)).all() else None
    if n_arms is None:
        is_new = _positions(picks, logged) < 0
        if is_new.all():
            raise MolarError(
                f"policy picks only unknown arms ({name_some(picks.unique())}). The log has "
                f"{name_some(logged)}."
            )
        arms = in_order([*logged, *picks[is_new].unique()])[0].rename(None)
    else:
        arms = pd.RangeIndex(n_arms)
    positions = _positions(picks, arms)
    _require(frame, positions >= 0, "policy", "picks an unknown arm", _numbering(len(arms)))
    return 1.0 * (positions[:, None] == np.arange(len(arms))), arms


def _positions(labels: pd.Series, arms: pd.Index) -> Ints:
    """Each label's position among `arms`, or -1."""
    codes, distinct = pd.factorize(labels.astype(object))
    return match_labels(distinct, arms)[codes]


def _numbering(n_arms: int) -> str:
    return (
        f"Here the arms are 0 to {n_arms - 1}. To number labels in the order that the policy, "
        "contexts and available have them, use pd.Index(labels).get_indexer(arms)."
    )
