"""The marginal mean along one variable: the shared curve with its band, over the groups' own."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.errors import MolarError, quote
from molarstats.estimation.arguments import whole_number
from molarstats.groupfit import families
from molarstats.results.plots.cells import BLUE, GREY, VERMILION, as_label, axes_for
from molarstats.results.postestimation.means import ReferenceGrid, marginal_means
from molarstats.results.postestimation.population import label_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_POINTS = 101
_COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def effect(
    grid: ReferenceGrid, variable: Any, by: Any, alpha: float, max_groups: int, ax: "Axes | None"
) -> "Figure":
    variables, schema = grid.variables, grid.estimation.schema
    name, max_groups = (
        variables.named(variable, "variable"),
        whole_number("max_groups", max_groups, 0),
    )
    focal = [name] if by is None else [variables.named(by, "by"), name]
    if len(set(focal)) < len(focal):
        raise MolarError(f"variable and by are both {quote(name)}. Name two different variables.")
    grid, is_curve = _along(grid, name)
    if by is not None and len(grid.values[focal[0]]) > len(_COLOURS):
        raise MolarError(f"by= draws at most {len(_COLOURS)} values. Choose some with at=.")
    table, values = marginal_means(grid, focal, False, alpha), grid.values[name]
    x = np.asarray(values, float) if is_curve else np.arange(len(values), dtype=float)
    labels = [None] if by is None else grid.values[focal[0]]
    figure, ax = axes_for(ax, 8.0)
    if by is None and max_groups:
        _draw_groups(ax, grid, name, x, max_groups)
    for k, label in enumerate(labels):
        text = f"shared, with\n{100 * (1 - alpha):g}% interval" if "lower" in table else "shared"
        # matplotlib hides a label that starts with an underscore.
        text = text if by is None else f" {as_label(focal[0])} = {_shown(label)}"
        apart = 0.0 if is_curve else 0.4 * (k - (len(labels) - 1) / 2) / len(labels)
        part = table.iloc[k * len(x) : (k + 1) * len(x)]
        _draw_shared(ax, x + apart, part, is_curve, _COLOURS[k], text)
    if not is_curve:
        slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if len(x) > 6 else {}
        ax.set_xticks(x, list(map(_shown, values)), **slant)
        ax.set_xlim(-0.5, len(x) - 0.5)
    shown = f"expected {as_label(schema.response_name)}"
    if schema.response is not None and (outcome := schema.response.modelled_level) is not None:
        shown = f"probability that {as_label(schema.response_name)} is {as_label(outcome)}"
    ax.set(xlabel=as_label(name), ylabel=shown)
    ax.set_title(f"Effect of {as_label(name)}")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    return figure


def _shown(value: Any) -> str:
    return as_label(f"{value:.4g}" if isinstance(value, float) else value)


def _along(grid: ReferenceGrid, name: Hashable) -> tuple[ReferenceGrid, bool]:
    """Spread a numeric variable over its range, and say whether it makes a curve."""
    variables, given = grid.variables, grid.settings.get(name)
    is_label = name in variables.factors or name in label_columns(variables)
    if is_label or name not in variables.encoder.numeric_columns:
        return grid, False
    if given is None and not grid.has_rows:
        raise MolarError(
            f"The range of {quote(name)} needs the rows, which this result does not hold. Pass "
            f"them as data=, or give its ends with at={{{quote(name)}: [low, high]}}."
        )
    if given is None and grid.population.is_binary(name):
        return grid, False
    ends = grid.population.columns[name].dropna() if given is None else given
    values = np.unique(np.linspace(np.min(ends), np.max(ends), _POINTS)).tolist()
    return replace(grid, settings=grid.settings | {name: values}), len(values) > 1


def _draw_shared(
    ax: "Axes", x: Floats, table: pd.DataFrame, is_curve: bool, colour: str, text: str
) -> None:
    ax.plot(x, table.estimate, "-" if is_curve else "o", color=colour, lw=2, zorder=3, label=text)
    if "lower" in table and is_curve:
        lower, upper = table.lower.to_numpy(), table.upper.to_numpy()  # numpy 1.24.0 needs arrays
        ax.fill_between(x, lower, upper, color=colour, alpha=0.25, lw=0, zorder=2)
    elif "lower" in table:
        ax.vlines(x, table.lower, table.upper, color=colour, lw=2, zorder=3)


def _draw_groups(ax: "Axes", grid: ReferenceGrid, name: Hashable, x: Floats, most: int) -> None:
    """With too many, show the groups at evenly spaced ranks of their mean, both ends included."""
    estimation, (design, shift) = grid.estimation, grid.rows([name])
    linear = estimation.fusion.params @ grid.variables.kept(design).T + shift
    order = np.argsort(linear.mean(axis=1), kind="stable")
    shown = order[
        np.unique(np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(int))
    ]
    means = families.mean_of(estimation.schema.family, linear[shown])
    means[:, grid.variables.undetermined(design)] = np.nan
    lines = ax.plot(x, means.T, color=GREY, lw=0.7, alpha=0.5, zorder=1)
    some = f" ({len(shown)} of {len(order):,})" * (len(shown) < len(order))
    lines[0].set_label(f"groups{some}")
