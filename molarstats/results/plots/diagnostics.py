"""The shared coefficients, the groups' influence on them, and the model's residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from molarstats.design.labels import locate
from molarstats.estimation.pipeline import Estimation
from molarstats.results.plots.cells import BLUE, as_label, axes_for, label_groups
from molarstats.results.postestimation import groupings
from molarstats.results.postestimation.checks import DRAWS, Refitter
from molarstats.results.report.tables import shared_table


def shared(estimation: Estimation, alpha: float, ax: Any) -> Any:
    _ = estimation.uncertainty  # refuses a method without intervals
    table = shared_table(estimation, alpha)
    table = table[(table.index != estimation.schema.intercept) | (len(table) == 1)]
    ax = _dots(table["estimate"], f"shared coefficient, {100 - 100 * alpha:g}% interval", ax)
    ax.hlines(range(len(table)), table["lower"], table["upper"], color=BLUE)
    return axes_for(ax)[0]


def influence(table: pd.DataFrame, terms: pd.Index, term: Any, ax: Any) -> Any:
    values = table.iloc[:, 0 if term is None else 1 + locate(term, terms, "term")]
    change = f"shared {as_label(term)} less that without the group, in standard errors"
    largest = values.sort_values(key=abs, ascending=False).head(30)
    ax = _dots(largest, "Cook's distance" if term is None else change, ax)
    ax.set_title(f"The {len(largest)} most influential of {len(table):,} groups")
    return axes_for(ax)[0]


def _dots(values: pd.Series, label: str, ax: Any) -> Any:
    ax = axes_for(ax, 7.0, min(1.8 + 0.2 * len(values), 12))[1]
    ax.axvline(0, color="black", linewidth=0.8)
    ax.plot(values.to_numpy(), range(len(values)), "o", color=BLUE, ms=5)
    ax.set(xlabel=label, ylim=(len(values) - 0.3, -0.7))
    label_groups(ax, values.index)
    return ax


def check(estimation: Estimation, seed: Any, ax: Any) -> Any:
    """A row's residual is its rank among responses drawn for it (Dunn and Smyth 1996).

    Ties are broken at random. The draws surround a posterior draw of the random effects: around
    their modes, small groups' residuals would be too small.
    """
    from matplotlib import pyplot

    model = Refitter(estimation, "plot_check", seed)
    endog = model.rows.endog[:, None]
    predictor = model.fit(endog, is_drawn=True)[0][:, 0]
    place = model.generator.random(endog.shape)
    draws = (model.draw(1, predictor) for _ in range(DRAWS))
    ranks = sum(np.where(np.isclose(each, endog, 1e-12, 0), place, each < endog) for each in draws)
    residuals = {"rows": pd.Series(special.ndtri((ranks + place) / (DRAWS + 1))[:, 0])}
    tables = {"Quantile residuals": residuals, "Random effects": _effects(estimation, model)}
    if ax is None:
        ax = pyplot.subplots(1, 2, figsize=(9.0, 4.2), layout="constrained")[1]
    for panel, (title, table) in zip(np.ravel(ax), tables.items(), strict=False):
        for name, values in table.items():
            expected = special.ndtri((values.rank(method="first") - 0.5) / values.count())
            panel.plot(expected, values, "o", ms=3, label=f" {as_label(name)}", rasterized=True)
        panel.axline((0, 0), slope=1, color="black", linewidth=0.8)
        panel.set(xlabel="normal quantile", ylabel="standardised value", title=title)
        panel.legend(handles=panel.lines[:-1], loc="upper left")
    return axes_for(panel)[0]


def _effects(estimation: Estimation, model: Refitter) -> dict[str, pd.Series]:
    """Each estimated effect over its own standard deviation (Lange and Ryan 1989).

    The main grouping shows the four terms that vary most; at a variance of zero, their scores. A
    further grouping's modes have the effects' variance less that of their error.
    """
    schema = estimation.schema
    at = model.linear.at
    to_modes = at.covariance + np.diag(np.diag(at.covariance) == 0)
    variances = np.einsum("ik,gij,jk->gk", to_modes, at.information, to_modes)
    modes = at.scores[:, :, 0] @ to_modes / np.where(at.cell_information, variances, np.nan) ** 0.5
    terms = schema.terms[model.linear.effects.varying]
    largest = np.argsort(-np.diag(at.covariance))[:4]
    found = {f"{schema.main_name}: {terms[k]}": pd.Series(modes[:, k]) for k in largest}
    for grouping in schema.further:
        covariance = groupings.cov_re(estimation, grouping.name)
        effects = groupings.random_effects(estimation, grouping.name, 0.05)
        for term, table in effects.groupby("term", sort=False):
            variance = covariance.loc[term, term] - table["std_error"] ** 2
            if len(deviation := variance[variance > 0] ** 0.5):
                found[f"{grouping.name}: {term}"] = table["estimate"] / deviation
    return found
