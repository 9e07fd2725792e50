"""Plots of a fit. matplotlib is imported when the first one is drawn."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from molarstats.arrays import TINY, Floats
from molarstats.deferred import stats
from molarstats.design.labels import locate
from molarstats.errors import MolarError
from molarstats.estimation.arguments import whole_number
from molarstats.estimation.methods import METHODS, fused
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit.families import has_unit_dispersion
from molarstats.groupfit.noise import unmoderated
from molarstats.hierarchy.coordinates import is_level
from molarstats.inference.levels import shared_level
from molarstats.inference.own import OwnEstimates
from molarstats.linalg.roots import row_squares
from molarstats.results.postestimation import intervals, levels, prediction, variation
from molarstats.results.report.render import as_text, shorten

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#8C8C8C"
_MOST_POINTS = 20_000
_MOST_COLUMN_LABELS = 40
_VAGUE = 4.0  # times the median width; a wider interval does not set the axis


def as_label(value: Any, width: int = 32) -> str:
    """Shorten the user's text, and stop matplotlib reading it as mathematics."""
    return shorten(as_text(value), width).replace("$", r"\$")


def axes_for(ax: "Axes | None", width: float = 7.0, height: float = 4.5) -> "tuple[Figure, Axes]":
    if ax is not None:
        figure: Any = ax.figure
        return figure.figure, ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(width, height), layout="constrained")


def deviations(estimation: Estimation, max_groups: int, ax: "Axes | None") -> "Figure":
    from matplotlib import colormaps, colors

    fits = estimation.fits
    size, names, n_apart = _standardized_deviations(estimation)
    strength = np.nansum(np.abs(size), axis=1)
    reach = np.clip(np.nanmax(np.abs(size)) if strength.any() else 0, 3, 12)  # small ones must show
    outlying = estimation.fusion.deviates[:, ~(is_level(fits) & estimation.has_levels)]
    strength += outlying.any(axis=1) * strength.max()
    shown = np.sort(_strongest(strength, max_groups))
    figure, ax = axes_for(ax, np.clip(4.5 + 0.28 * len(names), 6.5, 13), 3 + 0.17 * len(shown))
    image = ax.imshow(
        size[shown],
        cmap=colormaps["RdBu_r"].with_extremes(bad="#BBBBBB"),
        norm=colors.Normalize(-reach, reach),
        aspect="auto",
        interpolation="nearest",
    )
    step = -(-len(names) // _MOST_COLUMN_LABELS)
    ticks = [k for k in range(0, len(names), step) if names[k]]
    texts = [as_label(names[k]) for k in ticks]
    ax.set_xticks(ticks, texts, rotation=60, ha="right", fontsize=8, rotation_mode="anchor")
    label_groups(ax, estimation.schema.labels[shown])
    if np.nan_to_num(size[:, n_apart:][~outlying]).any() and outlying[shown].any():
        rows, columns = np.nonzero(outlying[shown])
        ax.plot(columns + n_apart, rows, "o", color="black", mec="white", ms=4)
        ax.set_xlabel("a dot marks a cell kept at its own estimate", fontsize=8)
    if n_apart and len(names) > n_apart:
        ax.axvline(1, color="black", linewidth=0.8)
    ax.set_title(_with_count("Deviations from the shared value", len(shown), fits.n_groups))
    legend = "standard errors" + (" (grey: not estimable)" if np.isnan(size[shown]).any() else "")
    figure.colorbar(image, ax=ax, label=legend, extend="both")
    return figure


def _standardized_deviations(estimation: Estimation) -> tuple[Floats, list[str], int]:
    """The heat map's values and names, and how many columns the level and its gap take.

    Cells kept at their own estimates are in their own standard errors; levels and shrunken slopes
    in those of the fit.
    """
    fits, fusion = estimation.fits, estimation.fusion
    difference, names = fusion.params - fusion.shared, np.array(estimation.schema.terms)
    own = OwnEstimates.of(fits, estimation.noise)
    size = difference * fusion.deviates / np.sqrt(own.variance)
    if (sds := variation.term_sds(estimation)) is not None:
        shrunken = (sds > 0) & ~fusion.deviates
        size[shrunken] = difference[shrunken] / estimation.uncertainty.errors[shrunken].clip(TINY)
    if not estimation.has_levels:
        return size, list(names), 0
    table, slopes = levels.level_intervals(estimation, 0.05), ~is_level(fits)
    level = (table["estimate"] - shared_level(fits, fusion)) / table["std_error"].clip(TINY)
    if not slopes.any():
        return level.to_numpy()[:, None], ["level"], 1
    return np.column_stack([level, 0 * level, size[:, slopes]]), ["level", "", *names[slopes]], 2


def forest(
    estimation: Estimation, term: Any, alpha: float, max_groups: int, ax: "Axes | None"
) -> "Figure":
    fits, fusion, schema = estimation.fits, estimation.fusion, estimation.schema
    k = _term_position(estimation, term)
    found, deviates = OwnEstimates.of(fits, estimation.noise), fusion.deviates[:, k]
    own, shared, final, limits = _forest_values(estimation, found, k, alpha)
    distance = np.nan_to_num(np.abs(own - shared) / np.sqrt(found.variance[:, k]))
    shown = _strongest(distance + deviates * distance.max(), max_groups)
    shown = shown[np.lexsort((own[shown], final[shown], shared[shown]))]
    rows = np.arange(len(shown))
    figure, ax = axes_for(ax, 7.5, 2.2 + 0.2 * len(shown))
    lower, upper = limits[0]
    ax.hlines(rows + 0.18, lower[shown], upper[shown], color=GREY, linewidth=1)
    ax.plot(own[shown], rows + 0.18, "o", color=GREY, mfc="white", ms=4, label="own estimate")
    series = [(own[shown], lower[shown], upper[shown], rows + 0.18, GREY)]
    if estimation.has_intervals:
        lower, upper = limits[1]
        colours = np.where(deviates[shown], VERMILION, BLUE)
        ax.hlines(rows - 0.18, lower[shown], upper[shown], colors=list(colours), linewidth=1.5)
    # Without an interval of its own, a final estimate is as sure as the own one.
    series.append((final[shown], lower[shown], upper[shown], rows - 0.18, BLUE))
    for chosen, marker, colour, name in (
        (~deviates[shown], "s", BLUE, "final"),
        (deviates[shown], "D", VERMILION, "final, deviates"),
    ):
        if chosen.any():
            ax.plot(
                final[shown][chosen], rows[chosen] - 0.18, marker, color=colour, ms=4, label=name
            )
    steps = np.repeat(shared[shown], 2), (rows[:, None] + [-0.5, 0.5]).ravel()
    ax.plot(*steps, color="black", linestyle="--", linewidth=1, label="shared value")
    zoom(ax, series, shared[shown])
    label_groups(ax, schema.labels[shown])
    ax.set(
        ylim=(-0.8, len(shown) - 0.2), xlabel=f"coefficient, with {100 * (1 - alpha):g}% intervals"
    )
    ax.set_title(_with_count(as_label(schema.terms[k], 50), len(shown), fits.n_groups))
    ax.set_ylabel(as_label(", ".join(map(str, schema.group_columns))))
    ax.legend(fontsize=8, loc="lower right")  # rows rise with the estimate, so this corner is free
    return figure


def _forest_values(
    estimation: Estimation, found: OwnEstimates, k: int, alpha: float
) -> tuple[Floats, Floats, Floats, list[tuple[Floats, Floats]]]:
    """Own, shared and final values (M,) of a term, and the limits of the own and the final ones.

    Under ``time * arm``, those of ``time`` include what the group's arm adds to it.
    """
    fits, fusion = estimation.fits, estimation.fusion
    rows = found.loading[:, k]
    if not rows.any():  # a term that describes whole groups
        rows = rows + np.eye(fits.n_terms)[k]
    own, final = found.value[:, k], (rows * fusion.params).sum(axis=1)
    errors = np.sqrt(OwnEstimates.of(fits, unmoderated(fits)).variance[:, k])
    errors = np.where(fits.estimable[:, k], estimation.own_errors[:, k], errors)
    limits = [intervals.t_limits(own, errors, intervals.own_df(estimation)[:, k], alpha)]
    if estimation.has_intervals:
        variance, root = levels.error_parts(estimation.uncertainty.cells, rows)
        errors = np.sqrt(variance + row_squares(root))
        is_plain = np.count_nonzero(rows, axis=1) == 1
        errors = np.where(is_plain, estimation.uncertainty.errors[:, k], errors)
        limits += [intervals.t_limits(final, errors, estimation.uncertainty.cell_df[:, k], alpha)]
    return own, rows @ fusion.shared, final, limits


def without_vague(estimate: Floats, lower: Floats, upper: Floats) -> Floats:
    """The ends of the intervals that are not far wider than most, and estimates that have none."""
    width = upper - lower
    is_known = np.isfinite(width)
    if not is_known.any():
        return estimate[np.isfinite(estimate)]
    is_sharp = width <= _VAGUE * np.quantile(width[is_known], 0.5, method="lower")
    return np.concatenate([lower[is_sharp], upper[is_sharp]])


def view_around(values: Floats) -> tuple[float, float]:
    margin = 0.06 * np.ptp(values) or 0.05 * abs(values[0]) or 1.0
    return values.min() - margin, values.max() + margin


def zoom(
    ax: "Axes",
    series: list[tuple[Floats, Floats, Floats, Floats, str]],
    middle: float | Floats,
    shown: Callable[[Any], Any] = np.asarray,
) -> None:
    """Keep vague intervals from setting the x axis. An arrow marks what runs off it.

    Each of `series` is estimates, their limits, their rows and a colour; `shown` maps to the axis.
    """
    ends = [without_vague(*each[:3]) for each in series]
    # However wide, an interval that excludes the middle has something to show at its near end.
    ends += [np.clip(middle, lower, upper) for _, lower, upper, _, _ in series]
    values = np.hstack([middle, *ends])
    left, right = view_around(values[np.isfinite(values)])
    for estimate, lower, upper, rows, colour in series:
        for edge, marker, beyond in (
            (left, "<", np.fmin(estimate, lower) < left),
            (right, ">", np.fmax(estimate, upper) > right),
        ):
            if beyond.any():
                at = np.full(beyond.sum(), shown(edge))
                ax.plot(at, rows[beyond], marker, color=colour, ms=4, clip_on=False)
    ax.set_xlim(shown(left), shown(right))


def threshold_path(estimation: Estimation, term: Any, ax: "Axes | None") -> "Figure":
    from matplotlib.collections import LineCollection

    fits, fusion, method = estimation.fits, estimation.fusion, estimation.options.method
    if "threshold" not in METHODS[method].options:
        method = "molar"
    k = _term_position(estimation, term)
    chosen = fusion.threshold if isinstance(fusion.threshold, float) else None
    largest = max(6.0, 1.2 * chosen) if chosen and np.isfinite(chosen) else 6.0
    grid = np.linspace(0, largest, 25)
    settings = estimation.options.settings
    if fusion.normal is not None:
        settings = replace(settings, variation=fusion.normal.variation)
    path = [fused(method, fits, replace(settings, threshold=value), None) for value in grid]
    values = np.array([step.params[:, k] for step in path]).T
    figure, ax = axes_for(ax)
    deviates = fusion.deviates[:, k]
    opacity = float(np.clip(40 / fits.n_groups, 0.1, 0.8))
    for members, colour, style, name in (
        (~deviates, GREY, ":", "other groups"),
        (deviates, VERMILION, "-", "groups kept at their own estimates"),
    ):
        if members.any():
            lines = [np.column_stack([grid, line]) for line in values[members]]
            alpha = opacity if colour == GREY else max(opacity, 0.5)
            ax.add_collection(
                LineCollection(
                    lines, colors=colour, linestyles=style, linewidths=1, alpha=alpha, label=name
                )
            )
    ax.plot(
        grid, [step.shared[k] for step in path], color=BLUE, linewidth=2.5, label="shared value"
    )
    if chosen is not None and np.isfinite(chosen):
        ax.axvline(chosen, color="black", linestyle="--", linewidth=1, label="threshold used")
    ax.autoscale_view()
    ax.set(xlabel="threshold", ylabel=as_label(estimation.schema.terms[k], 45))
    ax.set_title(f"Estimates along the threshold ({method})")
    ax.legend(fontsize=8)
    return figure


def residuals(estimation: Estimation, group: Any, ax: "Axes | None") -> "Figure":
    fitted, values, name = _residual_points(estimation, group)
    figure, ax = axes_for(ax)
    order = np.argsort(fitted, kind="stable")
    shown = np.union1d(order[:: -(-len(order) // _MOST_POINTS)], np.argsort(-np.abs(values))[:100])
    opacity = float(np.clip(1000 / len(shown), 0.08, 0.7))
    ax.scatter(
        fitted[shown], values[shown], s=8, color=BLUE, alpha=opacity, linewidths=0, rasterized=True
    )
    bins = np.array_split(order, int(np.clip(len(order) // 30, 1, 25)))
    means = [[column[rows].mean() for rows in bins] for column in (fitted, values)]
    ax.plot(*means, "o-", color=VERMILION, ms=3, label="mean in bins")
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set(xlabel="fitted value", ylabel="Pearson residual", title=f"Residuals{name}")
    ax.legend(fontsize=8)
    return figure


def qq(estimation: Estimation, group: Any, ax: "Axes | None") -> "Figure":
    kind = "pearson" if estimation.schema.family is None else "deviance"
    _, values, name = _residual_points(estimation, group, kind)
    figure, ax = axes_for(ax, 5.5, 5.0)
    expected = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
    # Evenly spaced on the axis, so that the tails keep every point.
    shown = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 4000)))
    ax.plot(expected[shown], np.sort(values)[shown], "o", color=BLUE, ms=2.5)
    middle, slope = 0.0, 1.0
    if estimation.schema.family is None:
        # Small groups' coefficients take up much of the noise, so the quartiles set the line.
        low, high = np.quantile(values, [0.25, 0.75])
        middle, slope = (low + high) / 2, (high - low) / (2 * stats.norm.ppf(0.75)) or 1.0
    ax.axline((0, middle), slope=slope, color="black", linewidth=0.8)
    ax.set(xlabel="normal quantile", ylabel="standardised residual", title=f"Normal Q-Q{name}")
    return figure


def _residual_points(
    estimation: Estimation, group: Any, kind: str = "pearson"
) -> tuple[Floats, Floats, str]:
    """Fitted values and residuals over their group's noise level, and words for the title."""
    design, schema = estimation.rows("A residual plot"), estimation.schema
    predictor = prediction.training_predictor(estimation, "A residual plot")
    fitted = design.as_series(prediction.on_scale(schema.family, predictor, "mean")).to_numpy()
    codes = design.as_series(design.rows.repeat(design.rows.groups)).to_numpy()
    values = prediction.residuals(estimation, kind).to_numpy()
    is_nominal = has_unit_dispersion(schema.family) and estimation.options.scale is None
    if schema.family is not None and not is_nominal:
        values = values / np.sqrt(estimation.residual_variance[codes])
    if group is None:
        return fitted, values, ""
    chosen = codes == locate(group, schema.labels, "group")
    return fitted[chosen], values[chosen], f": {as_label(group)}"


def _term_position(estimation: Estimation, term: Any) -> int:
    """The term asked for, or else the one on which most groups deviate."""
    if term is not None:
        if hasattr(term, "figure"):
            raise MolarError("The first argument is the term. Pass the axes as ax=.")
        return locate(term, estimation.schema.terms, "term")
    is_slope = np.arange(estimation.fits.n_terms) != estimation.fits.intercept
    return int(np.argmax(estimation.fusion.deviates.sum(axis=0) + 0.5 * is_slope))


def _strongest(strength: Floats, max_groups: int) -> Floats:
    return np.argsort(-strength, kind="stable")[: whole_number("max_groups", max_groups, 1)]


def label_groups(ax: "Axes", labels: Iterable[Any]) -> None:
    """Label as many rows as there is room for."""
    names = [as_label(label) for label in labels]
    points = ax.get_window_extent().height * 72 / ax.figure.dpi
    step = max(int(np.ceil(len(names) * 8.5 / points)), 1)
    ax.set_yticks(range(0, len(names), step), names[::step], fontsize=8)


def _with_count(title: str, shown: int, total: int) -> str:
    return title if shown == total else f"{title}\nthe {shown} most distant of {total:,} groups"
