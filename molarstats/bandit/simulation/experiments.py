"""Run policies in an environment, and plot their regret."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from itertools import islice, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from molarstats.bandit.simulation.environments import Replay, Synthetic
from molarstats.deferred import stats
from molarstats.design.labels import locate
from molarstats.errors import MolarError
from molarstats.estimation.arguments import whole_number
from molarstats.progress import track
from molarstats.results.plots.cells import as_label, axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")


def simulate(
    policies: Mapping[str, Callable[..., Any]],
    environment: Synthetic | Replay,
    rounds: int = 2000,
    seeds: int | Iterable[int] = 20,
    *,
    checkpoints: int = 50,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run policies, all on the same draws, and record their regret.

    Parameters
    ----------
    policies : dict
        From a name to a policy class, or a ``functools.partial`` of one. It is called with the
        keywords ``n_features``, ``model``, ``n_arms`` and ``seed``, and served in batches.
    environment : Synthetic or Replay
    rounds : int
    seeds : int or iterable of int
        One run for each seed; a number n stands for 0 to n - 1.
    checkpoints : int
        At how many evenly spaced rounds to record.
    progress : bool, optional
        Show a progress bar. By default only for long runs in a terminal or notebook.

    Returns
    -------
    DataFrame
        Columns ``policy``, ``seed``, ``instance``, ``activation``, ``round`` and the cumulative
        ``regret``.

    Examples
    --------
    >>> from molarstats.bandit import Synthetic, simulate
    >>> from molarstats.bandit import LinUCBBandit, OLSBandit
    >>> policies = {"LinUCB": LinUCBBandit, "OLS": OLSBandit}
    >>> regret = simulate(policies, Synthetic(4, 5, 1), rounds=40, seeds=2)
    >>> regret[regret["round"] == 40].groupby("policy")["regret"].mean().idxmin()
    'LinUCB'
    """
    makers = list(policies.values()) if isinstance(policies, Mapping) else []
    if not makers or not all(map(callable, makers)):
        raise MolarError("policies must map names to classes, as in {'MOLAR': MOLARBandit}.")
    seeds = list(seeds if isinstance(seeds, Iterable) else range(whole_number("seeds", seeds, 1)))
    rounds = whole_number("rounds", rounds, 1)
    steps = np.linspace(0, rounds, whole_number("checkpoints", checkpoints, 1) + 1)
    marks = np.unique(np.ceil(steps[1:]).astype(int))
    runs = track(list(product(policies, seeds)), "Simulating", progress)
    tables = [_run(name, policies[name], environment, seed, marks) for name, seed in runs]
    return pd.concat(tables, ignore_index=True)


def plot_regret(
    regret: pd.DataFrame, instance: Hashable | None = None, ax: "Axes | None" = None
) -> "Figure":
    """Draw each policy's cumulative regret, with a 95% band for its mean over seeds.

    Parameters
    ----------
    regret : DataFrame
        From `simulate`.
    instance : label, optional
        By default the mean over instances.
    ax : Axes, optional

    Returns
    -------
    Figure

    Examples
    --------
    >>> from molarstats.bandit import Synthetic, plot_regret, simulate
    >>> from matplotlib import pyplot
    >>> from molarstats.bandit import LinUCBBandit
    >>> regret = simulate({"LinUCB": LinUCBBandit}, Synthetic(4, 3, 1), rounds=20, seeds=2)
    >>> figure = plot_regret(regret, instance=0)
    >>> figure.axes[0].get_title()
    'Instance 0'
    >>> pyplot.close(figure)
    """
    title = "Mean over instances"
    if instance is not None:
        codes, labels = pd.factorize(regret["instance"])
        regret = regret[codes == locate(instance, labels, "instance")]
        title = f"Instance {as_label(instance)}"
    figure, ax = axes_for(ax)
    lines, names = [], []
    for n, (name, rows) in enumerate(regret.groupby("policy", sort=False)):
        runs = rows.groupby(["round", "seed"])["regret"].mean().unstack()
        rounds = runs.index.to_numpy(float)
        mean, colour = runs.mean(axis=1).to_numpy(float), _COLOURS[n % len(_COLOURS)]
        lines += ax.plot(rounds, mean, color=colour, linestyle=_DASHES[n % len(_DASHES)])
        names.append(as_label(name))
        if runs.shape[1] > 1:
            reach = stats.t.isf(0.025, runs.shape[1] - 1) * runs.sem(axis=1).to_numpy(float)
            ax.fill_between(
                rounds, mean - reach, mean + reach, color=colour, alpha=0.2, linewidth=0
            )
    ax.set(xlabel="round", ylabel="cumulative regret", title=title, ylim=(0, None))
    ax.legend(lines, names, fontsize=8)
    return figure


def _run(
    name: str, make: Callable[..., Any], environment: Synthetic | Replay, seed: int, marks: Any
) -> pd.DataFrame:
    world, own = np.random.SeedSequence(seed).generate_state(2)
    activation, rounds = environment._play(np.random.default_rng(world))
    shape = {key: getattr(environment, key) for key in ("n_features", "model", "n_arms")}
    policy = make(**shape, seed=int(own))
    labels = environment.labels.to_flat_index()
    names = labels.to_numpy(object)
    regret = np.zeros(len(labels))
    recorded = []
    for length in np.diff(marks, prepend=0):
        for now in islice(rounds, length):
            if len(now.instances):
                each = np.arange(len(now.instances))
                arms = policy.select(names[now.instances], now.contexts)
                played = now.contexts[each, arms] if environment.model == "C" else now.contexts
                policy.update(names[now.instances], played, now.rewards[each, arms], arms)
                regret[now.instances] += now.expected.max(axis=1) - now.expected[each, arms]
            policy.end_round()
        recorded.append(regret.copy())
    columns = {
        "policy": name,
        "seed": seed,
        "instance": labels.repeat(len(marks)),
        "activation": activation.repeat(len(marks)),
        "round": np.tile(marks, len(labels)),
        "regret": np.array(recorded).T.ravel(),
    }
    return pd.DataFrame(columns)
