"""Each group against the range expected of it, with the outlying ones named."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.labels import locate
from molarstats.errors import MolarError, quote
from molarstats.estimation.arguments import number
from molarstats.inference.deviations import orthonormal
from molarstats.results.plots import cells
from molarstats.results.plots.cells import BLUE, GREY, VERMILION, as_label
from molarstats.results.plots.levels import name_points
from molarstats.results.postestimation.outliers import UNTESTED, Outliers

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TERMS = 20
_MOST_NAMES = 30
_OUTSIDE = 0.05  # the share of ordinary groups that fall outside the band
_BAND: dict[str, Any] = {"color": GREY, "alpha": 0.3, "lw": 0, "label": "expected range (95%)"}


def outliers(found: Outliers, term: Any, fdr: float, ax: "Axes | None") -> "Figure":
    reject = found.cells(number("fdr", fdr, 0, 1, "()"))["reject"]
    if not any(found.tests):
        raise MolarError(UNTESTED)
    k = None if term is None else _position(found, term)
    figure, ax = cells.axes_for(ax, 8.0, 5.2)
    x, y = _all_terms(ax, found) if k is None else _one_term(ax, found, k, reject[:, k])
    is_drawn = np.isfinite(x + y)
    ordinary, outlying = is_drawn & ~reject, is_drawn & reject
    size = float(np.clip(60 / np.sqrt(is_drawn.sum()), 1, 4))
    style: dict[str, Any] = {"mew": 0, "rasterized": size < 2}
    ax.plot(x[ordinary], y[ordinary], "o", color=BLUE, ms=size, label="ordinary", **style)
    ax.plot(x[outlying], y[outlying], "D", color=VERMILION, ms=size + 2, label="outlying", **style)
    ax.set_title(f"{outlying.sum():,} outlying, at a false discovery rate of {100 * fdr:g}%")
    ax.legend(fontsize=8, loc="best" if size > 2 else "upper right")
    ax.autoscale_view()
    groups, terms = (at[:_MOST_NAMES] for at in found.strongest(outlying))
    name_points(ax, found.estimation.schema.labels[groups], x[groups, terms], y[groups, terms])
    return figure


def _position(found: Outliers, term: Any) -> int:
    if hasattr(term, "figure"):
        raise MolarError("The first argument is the term. Pass the axes as ax=.")
    k = locate(term, found.names, "term")
    if found.tests[k] is None:
        raise MolarError(f"Too few groups can estimate {quote(term)} alone. Choose another term.")
    return k


def _all_terms(ax: "Axes", found: Outliers) -> tuple[Floats, Floats]:
    """Draw the band and the axes, and return each cell's place (M, d); NaN if it is not shown."""
    scores = found.scores
    tested = np.flatnonzero(np.isfinite(scores).any(axis=0))
    shown = np.sort(tested[np.argsort(-np.nanmax(np.abs(scores[:, tested]), axis=0))][:_MOST_TERMS])
    x = np.full(scores.shape, np.nan)
    x[:, shown] = np.arange(len(shown)) + np.linspace(-0.3, 0.3, len(x))[:, None]
    reach = -special.ndtri(_OUTSIDE / 2)
    ax.axhspan(-reach, reach, **_BAND)
    ax.axhline(0, color="black", linewidth=0.8)
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if len(shown) > 4 else {}
    ax.set_xticks(range(len(shown)), map(as_label, found.names[shown]), fontsize=9, **slant)
    ax.set(xlim=(-0.5, len(shown) - 0.5), ylabel="own estimate against the expected (normal score)")
    if len(shown) < len(tested):
        ax.set_xlabel(f"the {len(shown)} of {len(tested):,} terms with the most distant groups")
    return x, scores


def _one_term(ax: "Axes", found: Outliers, k: int, reject: Bools) -> tuple[Floats, Floats]:
    """As `_all_terms`. Groups are in order of their group-level terms, and then of precision."""
    test = found.tests[k]
    assert test is not None
    own, expected = test.own, test.columns["expected"]
    basis = orthonormal(own.design)
    mean = basis @ (expected @ basis)
    order = np.lexsort((-own.variance, np.round(mean / test.expectation.deviation.min(), 6)))
    groups: Ints = np.flatnonzero(test.groups)[order]
    reach = test.expectation.reach(_OUTSIDE)[order]
    own_value, expected = own.value[order], expected[order]
    places = np.arange(len(order))
    edges = (places[:, None] + [-0.5, 0.5]).ravel()
    ax.fill_between(edges, *np.repeat([expected - reach, expected + reach], 2, axis=1), **_BAND)
    ax.plot(edges, np.repeat(expected, 2), color="black", linewidth=0.8, label="expected")
    seen = cells.without_vague(own_value, expected - reach, expected + reach)
    is_seen = reject[groups] | (reach <= np.ptp(seen) / 2)
    ax.set(xlim=(-1, len(order)), ylim=cells.view_around(np.r_[seen, own_value[is_seen]]))
    first = "by their expected value, then " if basis.shape[1] > 1 else ""
    ax.set(xlabel=f"groups, {first}from the least to the most precise", xticks=[])
    if len(order) <= 2 * _MOST_NAMES:
        names = [as_label(label, 16) for label in found.estimation.schema.labels[groups]]
        ax.set_xticks(places, names, rotation=90, fontsize=7)
    ax.set_ylabel(f"own estimate of {as_label(found.names[k], 40)}")
    x = np.full(found.scores.shape, np.nan)
    x[groups, k] = places
    return x, found.usual["estimate"]
