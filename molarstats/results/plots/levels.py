"""Caterpillar and funnel plots of the groups' levels."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from molarstats.arrays import Floats
from molarstats.errors import MolarError, count
from molarstats.estimation.arguments import whole_number
from molarstats.estimation.pipeline import Estimation
from molarstats.inference.levels import shared_level
from molarstats.results.plots import cells
from molarstats.results.plots.cells import BLUE, GREY, VERMILION, as_label
from molarstats.results.postestimation import levels
from molarstats.results.postestimation.intervals import check_alpha
from molarstats.results.report import tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ROWS = 2000
_MOST_POINTS = 20_000
_MOST_NAMES = 8
_ALARM = 0.002  # the outer limits' tail: about three standard errors


def caterpillar(
    estimation: Estimation, alpha: float, exponentiate: bool, max_groups: int, ax: "Axes | None"
) -> "Figure":
    name = _axis_name(estimation, exponentiate)
    order = np.argsort(levels.levels(estimation).to_numpy(), kind="stable")
    is_named = len(order) <= whole_number("max_groups", max_groups, 1)
    rows = np.arange(len(order))
    if not is_named and len(order) > _MOST_ROWS:
        rows = np.rint(np.linspace(0, len(order) - 1, _MOST_ROWS)).astype(int)
    table = levels.level_intervals(estimation, alpha, order[rows])
    values = table[["estimate", "lower", "upper"]].to_numpy().T
    middle, rows = shared_level(estimation.fits, estimation.fusion), rows + (not is_named)
    stands_apart = (values[1] > middle) | (values[2] < middle)
    shown: Any = np.exp if exponentiate else np.asarray
    estimate, lower, upper = shown(values)

    figure, ax = cells.axes_for(ax, 7.0, 2.2 + 0.17 * len(order) if is_named else 5.5)
    width = float(np.clip(150 / len(rows), 0.3, 1.5))
    for chosen, marker, colour, label in (
        (~stands_apart, "s", BLUE, "level"),
        (stands_apart, "D", VERMILION, "interval excludes the shared level"),
    ):
        if chosen.any():
            at, faint = rows[chosen], 1.0 if is_named else 0.5
            ax.hlines(at, lower[chosen], upper[chosen], colour, linewidth=width, alpha=faint)
            ax.plot(estimate[chosen], at, marker, color=colour, ms=1 + 2 * width, label=label)
    ax.axvline(shown(middle), color="black", linestyle="--", linewidth=1, label="shared level")
    if exponentiate:
        _logarithmic(ax, "x")
    cells.zoom(ax, [(values[0], values[1], values[2], rows, BLUE)], middle, shown)
    if is_named:
        cells.label_groups(ax, table.index)
        ax.set_ylim(-0.8, len(rows) - 0.2)
    group = as_label(", ".join(map(str, estimation.schema.group_columns))) or "group"
    ax.set_ylabel(group if is_named else f"rank of {group}")
    ax.set_xlabel(f"{name}, with {100 * (1 - alpha):g}% intervals")
    thinned = f"\n{len(rows):,} of {len(order):,}, evenly by rank" * (len(rows) < len(order))
    ax.set_title(f"Group levels{thinned}")
    ax.legend(fontsize=8, loc="lower right")
    return figure


def funnel(estimation: Estimation, alpha: float, exponentiate: bool, ax: "Axes | None") -> "Figure":
    alpha = check_alpha(alpha)
    name = _axis_name(estimation, exponentiate)
    found = levels.evidence(estimation)
    groups = np.flatnonzero(found.precision > 0)
    if not groups.size:
        raise MolarError(
            f"Under method={estimation.options.method!r} no group's rows tell its level from its "
            "slopes. Use the default method."
        )
    middle = shared_level(estimation.fits, estimation.fusion)
    unit = levels.noise_of_a_row(estimation)
    error = found.precision[groups] ** -0.5
    difference = found.difference[groups]
    size = unit / error**2
    distance = np.abs(difference) / error
    shown: Any = np.exp if exponentiate else np.asarray

    figure, ax = cells.axes_for(ax, 7.5, 5.2)
    inner, outer = -special.ndtri(np.array([alpha, _ALARM]) / 2)
    grid = np.geomspace(0.8 * size.min(), 1.08 * size.max(), 200)
    limits = [(inner, 0.0, "--", f"{100 * (1 - alpha):g}% limits")]
    limits += [(outer, 0.0, "-", f"{100 * (1 - _ALARM):g}% limits")]
    if between := estimation.fusion.level_variance:
        limits += [(inner, between, ":", f"{100 * (1 - alpha):g}%, with the levels' variation")]
    for quantile, variance, style, label in limits:
        reach = quantile * np.sqrt(unit / grid + variance)
        for sign, text in ((1, label), (-1, None)):
            with np.errstate(over="ignore"):
                ends = shown(middle + sign * reach)
            ax.plot(grid, ends, style, color=GREY, linewidth=1, label=text)
    ax.axhline(shown(middle), color="black", linewidth=0.8, label="shared level")

    # A vague group is drawn at the edge, unless it is outside the limits.
    sharp = cells.without_vague(difference, -outer * error, outer * error)
    seen = (outer * error <= sharp.max()) | (distance > outer)
    varied = inner * np.sqrt(error.min() ** 2 + between) if between and between < np.inf else 0.0
    bottom, top = cells.view_around(np.r_[difference[seen], 0.8 * sharp, -varied, varied])
    height = shown(middle + difference.clip(bottom, top))
    ranked = np.argsort(-distance, kind="stable")
    is_drawn = np.arange(len(groups)) % -(-len(groups) // _MOST_POINTS) == 0
    is_drawn[ranked[:100]] = True
    is_inside = (difference >= bottom) & (difference <= top)
    opacity = float(np.clip(500 / is_drawn.sum(), 0.1, 0.9))
    for chosen, marker, colour, label in (
        (is_inside & (distance <= outer), "o", BLUE, "group"),
        (distance > outer, "D", VERMILION, "outside the outer limits"),
        (difference < bottom, "v", BLUE, ""),
        (difference > top, "^", BLUE, ""),
    ):
        if (chosen := chosen & is_drawn).any():
            ax.plot(
                size[chosen], height[chosen], marker, color=colour, ms=2 + 3 * opacity, mew=0,
                alpha=opacity, label=label, clip_on=False, rasterized=len(groups) > _MOST_ROWS,
            )  # fmt: skip
    if size.max() > 50 * np.quantile(size, 0.1):
        _logarithmic(ax, "x")
    if exponentiate:
        _logarithmic(ax, "y")
    ax.set(xlim=(grid[0] if ax.get_xscale() == "log" else 0, grid[-1]))
    ax.set(ylim=shown(middle + np.array([bottom, top])), ylabel=f"{name}, unshrunken")
    named = [k for k in ranked[:_MOST_NAMES] if distance[k] > min(inner, outer)]
    name_points(ax, estimation.schema.labels[groups[named]], size[named], height[named])
    title = "Funnel plot of group levels"
    if is_drawn.sum() < estimation.fits.n_groups:
        title += f"\n{is_drawn.sum():,} of {count(estimation.fits.n_groups, 'group')}"
    ax.set(xlabel="effective number of rows", title=title)
    ax.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False)
    return figure


def _axis_name(estimation: Estimation, exponentiate: bool) -> str:
    schema = estimation.schema
    if exponentiate:
        tables.ratio_name(schema)  # refuses a link under which it means nothing
    scale, response = tables.level_scale(schema, exponentiate), as_label(schema.response_name, 24)
    return f"{response if scale == 'level' else f'{scale} of {response}'} at the columns' means"


def _logarithmic(ax: "Axes", which: str) -> None:
    """A log scale with plain numbers, which has enough of them on a short range too."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_data_interval()
    steps = (1.0,) if high > 3000 * low else (1.0, 2.0, 5.0)
    axis.set_major_locator(
        ticker.LogLocator(subs=steps) if high > 8 * low else ticker.MaxNLocator(6)
    )
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def name_points(ax: "Axes", labels: Iterable[Any], x: Floats, y: Floats) -> None:
    """Write names beside points, toward the middle, leaving out any that would cover another."""
    to_axes = ax.transData + ax.transAxes.inverted()
    taken: list[Any] = []
    for label, point in zip(labels, zip(x, y, strict=True), strict=True):
        side = 1 if to_axes.transform(point)[0] < 0.8 else -1
        text = ax.annotate(
            as_label(label, 20), point, (5 * side, 0), textcoords="offset points", fontsize=8,
            ha="left" if side > 0 else "right", va="center",
        )  # fmt: skip
        box = text.get_window_extent()
        if box.count_overlaps(taken):
            text.remove()
        else:
            taken.append(box)
