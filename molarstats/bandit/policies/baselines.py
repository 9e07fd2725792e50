"""Policies to compare with: the paper's four baselines, and LinUCB for each instance alone."""

from typing import Any, Literal

import numpy as np

from molarstats.bandit.learning.learners import BatchedLearner, Learner
from molarstats.bandit.policies.molar import check_batching
from molarstats.bandit.policies.policy import Bandit
from molarstats.estimation.arguments import number
from molarstats.fusion.base import Settings
from molarstats.simulate import Seed

Model = Literal["C", "P"]


def _begin_batched(bandit: Bandit, method: str, arguments: dict[str, Any]) -> None:
    """Start a greedy policy on the paper's schedule. `arguments` are a constructor's locals."""
    arguments = {name: value for name, value in arguments.items() if name != "self"}
    penalty = number("penalty", arguments.get("penalty", 0.0), 0, np.inf, "[)")
    trim = number("trim", arguments.get("trim", 0.0), 0, 0.5, "[)")
    entry_size = check_batching(arguments)
    settings = Settings(penalty=penalty, trim=trim, progress=False)
    bandit._begin(arguments, BatchedLearner(None, None, method, settings, entry_size))


class OLSBandit(Bandit):
    """Separate least squares for each instance, on the paper's batches.

    Parameters
    ----------
    n_features, model, n_arms, first_batch, entry_size, seed
        As in `MOLARBandit`.

    Examples
    --------
    >>> from molarstats.bandit import OLSBandit
    >>> policy = OLSBandit(n_features=1)
    >>> policy.update(list("aabb"), [[1], [2], [1], [2]], [2.01, 3.99, 2.99, 6.01])
    >>> policy.end_round()
    >>> policy.params["x1"].round(1).to_dict()
    {'a': 2.0, 'b': 3.0}
    """

    def __init__(
        self,
        n_features: int,
        model: Model = "C",
        n_arms: int | None = None,
        *,
        first_batch: int = 1,
        entry_size: int | None = None,
        seed: Seed = None,
    ) -> None:
        _begin_batched(self, "individual", locals())


class LassoBandit(Bandit):
    """A separate lasso for each instance, on the paper's batches.

    Parameters
    ----------
    n_features, model, n_arms, first_batch, entry_size, seed
        As in `MOLARBandit`.
    penalty : float
        As in `molarstats.MOLAR.fit`. The default is the paper's.

    Examples
    --------
    >>> from molarstats.bandit import LassoBandit
    >>> policy = LassoBandit(n_features=1)
    >>> policy.update(list("aabb"), [[1], [2], [1], [2]], [2.01, 3.99, 2.99, 6.01])
    >>> policy.end_round()
    >>> policy.params["x1"].round(1).to_dict()
    {'a': 2.0, 'b': 3.0}
    """

    def __init__(
        self,
        n_features: int,
        model: Model = "C",
        n_arms: int | None = None,
        *,
        penalty: float = 0.05,
        first_batch: int = 1,
        entry_size: int | None = None,
        seed: Seed = None,
    ) -> None:
        _begin_batched(self, "individual_lasso", locals())


class RobustBandit(Bandit):
    """Xu and Bastani's trimmed mean with lasso debiasing, on the paper's batches.

    Parameters
    ----------
    n_features, model, n_arms, first_batch, entry_size, seed
        As in `MOLARBandit`.
    penalty, trim : float
        As in `molarstats.MOLAR.fit`. The defaults are the paper's.

    Examples
    --------
    >>> from molarstats.bandit import RobustBandit
    >>> policy = RobustBandit(n_features=1)
    >>> policy.update(list("aabb"), [[1], [2], [1], [2]], [2.01, 3.99, 2.99, 6.01])
    >>> policy.end_round()
    >>> policy.params["x1"].round(1).to_dict()
    {'a': 2.0, 'b': 3.0}
    """

    def __init__(
        self,
        n_features: int,
        model: Model = "C",
        n_arms: int | None = None,
        *,
        penalty: float = 0.35,
        trim: float = 0.2,
        first_batch: int = 1,
        entry_size: int | None = None,
        seed: Seed = None,
    ) -> None:
        _begin_batched(self, "trimmed", locals())


class TraceNormBandit(Bandit):
    r"""Joint least squares with a trace-norm penalty, on the paper's batches.

    Parameters
    ----------
    n_features, model, n_arms, first_batch, entry_size, seed
        As in `MOLARBandit`.
    penalty : float
        The constant c in :math:`c \sigma \sqrt{(M + d) / n}`. The default is the paper's.

    Examples
    --------
    >>> from molarstats.bandit import TraceNormBandit
    >>> policy = TraceNormBandit(n_features=1)
    >>> policy.update(list("aabb"), [[1], [2], [1], [2]], [2.01, 3.99, 2.99, 6.01])
    >>> policy.end_round()
    >>> policy.params["x1"].round(1).to_dict()
    {'a': 2.0, 'b': 3.0}
    """

    def __init__(
        self,
        n_features: int,
        model: Model = "C",
        n_arms: int | None = None,
        *,
        penalty: float = 2.0,
        first_batch: int = 1,
        entry_size: int | None = None,
        seed: Seed = None,
    ) -> None:
        _begin_batched(self, "trace_norm", locals())


class LinUCBBandit(Bandit):
    """A separate ridge regression for each instance, updated after every reward.

    Parameters
    ----------
    n_features, model, n_arms, seed
        As in `MOLARBandit`.
    alpha : float
        The weight of the exploration bonus; 0 plays greedily.
    ridge : float
        The penalty on the squared length of the coefficients.

    Examples
    --------
    >>> from molarstats.bandit import LinUCBBandit
    >>> policy = LinUCBBandit(n_features=2, alpha=2.0)
    >>> policy.update("north", [1.0, 0.0], reward=1.0)
    >>> policy.select("north", [[1.0, 0.0], [0.0, 1.0]])  # the untried direction might be better
    1
    """

    def __init__(
        self,
        n_features: int,
        model: Model = "C",
        n_arms: int | None = None,
        *,
        alpha: float = 1.0,
        ridge: float = 1.0,
        seed: Seed = None,
    ) -> None:
        arguments = {"n_features": n_features, "model": model, "n_arms": n_arms, "seed": seed}
        alpha = number("alpha", alpha, 0, np.inf, "[)")
        ridge = number("ridge", ridge, 0, np.inf, "()")
        rule = "ucb" if alpha else "greedy"
        checked = {"alpha": alpha, "ridge": ridge}
        self._begin(arguments | checked, Learner(), rule, alpha, variance=1 / ridge)
