"""The value of one policy, from the log of another."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.bandit.evaluation.logs import Log, read_log
from molarstats.bandit.evaluation.offpolicy import ESTIMATORS, Terms, effective_sizes, values
from molarstats.bandit.learning.rewards import reward_family
from molarstats.bandit.policies.instances import by_instance
from molarstats.bandit.policies.molar import MOLARBandit
from molarstats.bandit.policies.policy import Bandit
from molarstats.design.response import Family
from molarstats.errors import count, name_some, suggests_keywords, warn
from molarstats.estimation.arguments import number, whole_number
from molarstats.simulate import Seed

# Overlap is poor below these effective sample sizes: overall, as a share, and in one instance.
_FEWEST_EFFECTIVE = 30
_LEAST_EFFECTIVE_SHARE = 0.05
_FEWEST_IN_AN_INSTANCE = 10
_CLEAR_SHORTFALL = 4.0  # in standard errors of the mean weight, which should be 1
_UNSEEN_SHARE = 0.01  # of the policy's choices, that the log may have had no chance to make


@dataclass(frozen=True, repr=False)
class Evaluation:
    """What `evaluate` found.

    Attributes
    ----------
    overall : DataFrame
        The mean reward per decision, by estimator: ``"ips"`` (inverse propensity), ``"snips"``
        (self-normalised) and ``"dr"`` (doubly robust). Columns ``estimate``, ``std_error``,
        ``lower``, ``upper``, ``ess`` (the effective sample size) and ``nobs``.
    by_instance : DataFrame
        The same, by (instance, estimator).
    weights : ndarray of shape (n,)
        The policy's probability of the logged arm, over the logged probability.
    predictions : ndarray of shape (n, arms)
        The cross-fitted expected rewards behind ``"dr"``.
    arms : Index
        The arm of each column of `predictions`.

    Examples
    --------
    >>> from molarstats.bandit import evaluate
    >>> log = {"instance": "a", "arm": [0, 1] * 50, "reward": [0, 3] * 50, "probability": 0.5}
    >>> evaluate([1] * 100, log).by_instance.loc["a", "ess"].to_dict()
    {'ips': 50.0, 'snips': 50.0, 'dr': 50.0}
    """

    overall: pd.DataFrame
    by_instance: pd.DataFrame
    weights: Floats
    predictions: Floats
    arms: pd.Index

    def __repr__(self) -> str:
        whole = {"ess": "{:.0f}".format}
        table = self.overall.to_string(float_format="{:.4g}".format, formatters=whole)
        return f"Mean reward per decision\n{table}"


@suggests_keywords
def evaluate(
    policy: Any,
    log: Any,
    *,
    contexts: Any = None,
    instance: Any = "instance",
    arm: Any = "arm",
    reward: Any = "reward",
    probability: Any = "probability",
    available: Any = None,
    family: Family | None = None,
    folds: int = 3,
    alpha: float = 0.05,
    seed: Seed = 0,
) -> Evaluation:
    """Estimate the mean reward that a policy would have earned in logged decisions.

    Parameters
    ----------
    policy : Bandit, array, column names or function
        A bandit is taken as it stands, and learns nothing. It should not have learned from this
        log, or its value is overstated. Any other policy is its arms (n,) or its probabilities
        (n, arms), or a function of the instances and contexts that returns either.
    log : frame
        One row for each decision.
    contexts : column name, list of column names, array or frame, optional
        What `select` was given, for all n decisions; a single column holds an array in each cell.
        By default the column ``contexts``, or else those that the bandit's formula or features
        name. A policy that is not a bandit needs none.
    instance, arm, reward, probability : column names, or arrays of length n
        The probability is that with which the logged arm was chosen. An arm is any label, such as
        an item number or text. Beside a bandit, probabilities, `available` or a context for each
        arm, it is a position among those, from 0.
    available : column name, list of column names, or array, optional
        The arms that were on offer. By default the column ``available``, if there is one.
    family : statsmodels family, optional
        Of the reward model. By default the bandit's, or Gaussian.
    folds : int
        Each row's reward is predicted from the other folds.
    alpha : float
        The intervals have level ``1 - alpha``.
    seed : int or Generator
        Assigns the folds.

    Returns
    -------
    Evaluation

    Warns
    -----
    MolarWarning
        If the log says too little about the arms that the policy picks.

    References
    ----------
    Dudik, Langford and Li (2011), Doubly robust policy evaluation and learning.
    Swaminathan and Joachims (2015), The self-normalized estimator for counterfactual learning.

    Examples
    --------
    >>> from molarstats.bandit import evaluate
    >>> log = {"instance": "a", "arm": [0, 1] * 50, "reward": [0, 3] * 50, "probability": 0.5}
    >>> evaluate([1] * 100, log).overall["estimate"].round(2).to_dict()
    {'ips': 3.0, 'snips': 3.0, 'dr': 3.0}
    """
    folds = whole_number("folds", folds, 2)
    alpha = number("alpha", alpha, 0, 1, "()")
    if family is None and isinstance(policy, Bandit):
        family = policy._learner.family
    given = {
        "contexts": contexts, "instance": instance, "arm": arm, "reward": reward,
        "probability": probability, "available": available,
    }  # fmt: skip
    rows = read_log(policy, log, given)
    each = np.arange(len(rows.arms))
    weights = rows.target[each, rows.arms] / rows.probabilities
    predictions = _cross_fitted(rows, reward_family(family), folds, np.random.default_rng(seed))
    direct = (rows.target * predictions).sum(axis=1)
    terms = Terms(weights, rows.rewards, predictions[each, rows.arms], direct)
    overall = _table(terms, 0 * rows.codes, alpha)
    separate = _table(terms, rows.codes, alpha)
    separate.index = by_instance(rows.labels, overall.index)
    _warn_of_poor_overlap(rows, weights)
    return Evaluation(overall, separate, weights, predictions, rows.arm_labels)


def _cross_fitted(
    log: Log, family: Family | None, folds: int, generator: np.random.Generator
) -> Floats:
    """Every arm's expected reward (n, K), from a fit that has not seen the row."""
    n_rows, n_arms = log.target.shape
    contexts = log.contexts
    model: Literal["C", "P"] = "C" if contexts.ndim == 3 else "P"
    flat = contexts.reshape(-1, contexts.shape[-1])
    if not ((flat == flat[0]).all(axis=0) & (flat[0] != 0)).any():  # a value needs a level
        contexts = np.concatenate([np.ones((*contexts.shape[:-1], 1)), contexts], axis=-1)
    played = contexts[np.arange(n_rows), log.arms] if model == "C" else contexts
    # Dealt out within instances, so that each is in every fit.
    fold_of = np.argsort(np.argsort(log.codes + generator.random(n_rows))) % folds
    predictions = np.empty((n_rows, n_arms))
    for fold in np.unique(fold_of):
        out = fold_of == fold
        fit = MOLARBandit(contexts.shape[-1], model, n_arms, family=family)
        fit.warm_start(log.codes[~out], played[~out], log.rewards[~out], log.arms[~out])
        scores = fit.scores(log.codes[out], contexts[out])
        predictions[out] = scores["estimate"].to_numpy().reshape(-1, n_arms)
    # A log link can extrapolate without bound, and a mean lies among the rewards in any case.
    return np.clip(predictions, log.rewards.min(), log.rewards.max())


def _table(terms: Terms, codes: Ints, alpha: float) -> pd.DataFrame:
    """A row for each estimator, group after group."""
    sizes = np.bincount(codes)
    columns = {name: column.ravel() for name, column in values(terms, codes, alpha).items()}
    for name, column in (("ess", effective_sizes(terms.weights, codes)), ("nobs", sizes)):
        columns[name] = column.repeat(len(ESTIMATORS))
    return pd.DataFrame(columns, pd.Index(ESTIMATORS * len(sizes), name="estimator"))


def _warn_of_poor_overlap(log: Log, weights: Floats) -> None:
    remedy = "Log more decisions, with a larger min_probability."
    n_rows = len(weights)
    effective = effective_sizes(weights, 0 * log.codes)[0]
    # Where the logged arm was certain, the others had no chance. Elsewhere only the mean can tell.
    unseen = np.mean((1 - weights) * (log.probabilities == 1))
    shortfall = 1 - weights.mean()
    if shortfall > _CLEAR_SHORTFALL * weights.std() / np.sqrt(n_rows):
        unseen = max(unseen, shortfall)
    if unseen > _UNSEEN_SHARE:
        warn(
            f"Poor overlap: about {unseen:.0%} of the policy's choices are arms that the logging "
            f"policy never or hardly ever played there, so the values are biased. {remedy}"
        )
    elif effective < max(_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE * n_rows):
        warn(
            f"Poor overlap: the {count(n_rows, 'decision')} have an effective sample size of "
            f"{effective:.0f} for this policy, so the intervals are unreliable. {remedy}"
        )
    is_thin = effective_sizes(weights, log.codes) < _FEWEST_IN_AN_INSTANCE
    if is_thin.any():
        warn(
            f"Poor overlap in {count(is_thin.sum(), 'instance')}: {name_some(log.labels[is_thin])}."
            f" With an effective sample size under {_FEWEST_IN_AN_INSTANCE} their own intervals "
            f"are unreliable, and at 0 their 'snips' is NaN. {remedy}"
        )
