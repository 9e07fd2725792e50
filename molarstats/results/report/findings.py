"""What the summary says of the outlier test, in plain words."""

import numpy as np

from molarstats.arrays import Bools
from molarstats.errors import count, name_some, quote
from molarstats.results.postestimation.outliers import UNTESTED, USUAL_FDR, Outliers

MOST_NAMED = 6


def facts(outliers: Outliers) -> list[tuple[str, str]]:
    n_tested = np.isfinite(outliers.usual["pvalue"]).sum()
    found = f"{outliers.usual['reject'].sum():,} of {n_tested:,}"
    return [("Outlying Cells", found)] if n_tested else []


def in_words(outliers: Outliers, group: int | None) -> str:
    """About all groups, or one."""
    chosen = (np.arange(outliers.estimation.fits.n_groups) == group) | (group is None)
    tested = np.isfinite(outliers.usual["pvalue"])
    if not tested.any():
        return UNTESTED
    sentences = _cells(outliers, chosen)
    if np.count_nonzero(tested[:, : len(outliers.slopes)].any(axis=0)) > 1:
        labels = outliers.estimation.schema.labels
        order = np.argsort(outliers.groups["pvalue"], kind="stable")
        named = order[((outliers.groups["qvalue"] <= USUAL_FDR) & chosen)[order]]
        if named.size:
            sentences += [f"Outlying in all slopes taken together: {name_some(labels[named])}."]
    if not sentences:
        sentences = ["No cell is outlying." if tested[chosen].any() else "No cell was tested."]
    sentences.append(
        "A cell is a group's slope or level. It is outlying if it lies beyond the ordinary "
        f"variation between groups, at a false discovery rate of {USUAL_FDR:.0%} (see "
        "outlier_test and plot_outliers)."
    )
    if n_untested := np.sum(~tested[chosen][:, outliers.may_differ]):
        sentences.append(f"Not tested, for want of own estimates: {count(n_untested, 'cell')}.")
    return " ".join(sentences)


def _cells(outliers: Outliers, chosen: Bools) -> list[str]:
    labels = outliers.estimation.schema.labels
    groups, terms = outliers.strongest(outliers.usual["reject"] & chosen[:, None])
    phrases = []
    for group, term in zip(groups[:MOST_NAMED], terms, strict=False):
        side = "high" if outliers.usual["statistic"][group, term] > 0 else "low"
        what = outliers.names[term] if term < len(outliers.slopes) else "its level"
        phrases.append(f"{quote(labels[group])} is {side} in {what}")
    if len(groups) > MOST_NAMED:
        phrases.append(f"and {len(groups) - MOST_NAMED:,} more")
    return [f"Outlying: {'; '.join(phrases)}."] if phrases else []
