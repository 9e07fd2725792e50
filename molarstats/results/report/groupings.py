"""What a summary says of the groupings, of serial correlation, and of what the slopes estimate."""

import numpy as np
import pandas as pd
from scipy import special

from molarstats.arrays import TINY
from molarstats.design.groupings import Grouping
from molarstats.estimation.bars import main_bars
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit.serial import rho_at
from molarstats.results.postestimation import groupings, variation
from molarstats.results.report.render import Number, Table, number

_MOST_CORRELATED = 4  # terms whose correlations fit beside them
_UNEQUAL = 4.0  # a ratio of dispersions beyond which weighting by them can move a slope


def table(estimation: Estimation) -> list[Table]:
    """As lme4's. With one grouping it is shown only for its correlations."""
    schema = estimation.schema
    listed = [(each.name, len(each.labels), _relation(estimation, each)) for each in schema.further]
    if estimation.fusion.normal is not None:
        listed.insert(0, (schema.main_name, len(schema.labels), "main"))
    rows = []
    for name, n_levels, relation in listed:
        covariance = groupings.cov_re(estimation, name)
        head = [name, relation, Number(f"{n_levels:,}")]
        for k, term in enumerate(covariance.index[: 2 * _MOST_CORRELATED]):
            described = [
                number(np.sqrt(covariance.iloc[k, k])),
                Number(_correlations(covariance, k)),
            ]
            rows.append([*head[:2], term, head[2], *described])
            head = [Number("")] * 3
    has_correlations = any(row[-1] for row in rows)
    is_plain = estimation.fusion.normal is None or estimation.fusion.normal.variation != "full"
    if estimation.fusion.joint is None and (is_plain or not has_correlations):
        return []
    header = ["grouping", "", "term", "levels", "sd", "corr."][: 5 + has_correlations]
    title = "Random effects (see cov_re)"
    return [Table(title, header, [row[: len(header)] for row in rows], n_text=3)]


def _correlations(covariance: pd.DataFrame, k: int) -> str:
    """Of term k with the earlier ones."""
    values = covariance.to_numpy()
    if len(values) > _MOST_CORRELATED or not values[k, :k].any():
        return ""
    sizes = np.sqrt(np.diag(values)).clip(TINY**0.5)
    return " ".join(f"{value:.2f}" for value in values[k, :k] / sizes[:k] / sizes[k])


def _relation(estimation: Estimation, grouping: Grouping) -> str:
    schema = estimation.schema
    sizes = {each.name: len(each.labels) for each in schema.further}
    if grouping.nested_in:
        return "nested in " + max(
            grouping.nested_in, key=lambda name: sizes.get(name, len(schema.labels))
        )
    return f"contains {schema.main_name}" if grouping.contains_main else "crossed"


def rho_facts(estimation: Estimation, alpha: float) -> list[tuple[str, str]]:
    """The interval is Wald's for Fisher's z, with the other variances profiled out."""
    rho = estimation.fusion.rho
    serial = estimation.schema.ar1
    if rho is None or serial is None:
        return []
    limits = rho.z + special.ndtri([alpha / 2, 1 - alpha / 2]) * rho.error
    lower, upper = (rho_at(z if rho.may_be_negative else max(z, 0.0), rho.gap) for z in limits)
    interval = f"{rho.estimate:.3g} [{lower:.3g}, {upper:.3g}]"
    return [("AR(1) rho", Number(interval)), ("Lag of rho", serial.unit)]


def notes(estimation: Estimation) -> list[str]:
    """Say what the slopes estimate, and what varies, wherever that is not lme4's."""
    effects = estimation.fusion.normal
    fits = estimation.fits
    if effects is None or variation.is_separate(estimation) or fits.n_terms < 2:
        return []
    found = []
    if effects.level_slopes is not None:
        found.append(
            "The slopes are those within groups, as with fixed effects: levels were found to "
            "follow the groups' means of the columns. method='mixed' blends the two."
        )
    low, high = np.percentile(effects.dispersions.variances, [10, 90])
    if high > _UNEQUAL * low and estimation.options.scale is None and fits.has_likelihood:
        found.append(
            f"Groups are weighted by their own noise, whose sd varies {np.sqrt(high / low):.1f}-"
            "fold (10th to 90th percentile), so the slopes are nearest the quiet groups'. "
            "method='mixed' assumes one noise level, as lme4 does."
        )
    is_asked = estimation.options.settings.variation == "diagonal" or estimation.method.trusts_model
    if is_asked and effects.variation == "diagonal" and main_bars(estimation.schema) is None:
        found.append(
            "Slopes and levels are uncorrelated at the means of the columns. That is lme4's "
            "(x || g) only if x is centred; for lme4's model, write that bar in the formula."
        )
    return found
