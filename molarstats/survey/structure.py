"""The strata and clusters of the whole sample, whichever of its rows a model uses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.frames import as_numbers, take_rows
from molarstats.design.labels import encode_groups, match_labels
from molarstats.errors import MolarError, count, name_some, quote, warn
from molarstats.survey.plan import Survey


@dataclass(frozen=True)
class Structure:
    """H strata and their clusters.

    Attributes
    ----------
    strata, clusters : Index or None
        The distinct labels.
    sampled, fraction : (H,)
        The clusters sampled in each stratum, and their share of its population.
    """

    strata: pd.Index | None
    clusters: pd.Index | None
    sampled: Ints
    fraction: Floats

    @property
    def lonely(self) -> Bools:
        """The strata whose single cluster was drawn from several."""
        return (self.sampled == 1) & (self.fraction < 1)

    def locate(self, survey: Survey, frame: pd.DataFrame, rows: Ints) -> tuple[Ints, Ints | None]:
        """Code the stratum and the cluster label of some rows."""
        strata = np.zeros(len(rows), dtype=np.int64)
        if self.strata is not None:
            strata = _known_codes(frame, survey.strata, rows, self.strata, "stratum")
        if self.clusters is None:
            return strata, None
        return strata, _known_codes(frame, [survey.clusters], rows, self.clusters, "cluster")


def list_units(survey: Survey, frame: pd.DataFrame) -> pd.DataFrame:
    """List each distinct stratum, cluster and fpc once, as columns 0, 1, ..., with its rows."""
    names = [*(survey.strata or ()), *([survey.clusters] if survey.clusters else [])]
    units = pd.DataFrame({n: take_rows(frame[name], None) for n, name in enumerate(names)})
    if isinstance(survey.fpc, str):
        fpc = as_numbers(frame[survey.fpc], f"fpc ({quote(survey.fpc)})")
    else:
        fpc = np.full(len(frame), np.nan if survey.fpc is None else float(survey.fpc))
    units = units.assign(fpc=fpc).dropna(subset=list(range(len(names))))
    sizes = units.groupby(list(units), dropna=False, observed=True, sort=False).size()
    return sizes.rename("rows").reset_index()


def learn_structure(survey: Survey, listed: list[pd.DataFrame]) -> Structure:
    """Put together what `list_units` found in every part of the data."""
    units = pd.concat([part for part in listed if len(part)] or listed, ignore_index=True)
    n_names = len(survey.strata or ())
    strata, strata_labels, cluster_labels = np.zeros(len(units), dtype=np.int64), None, None
    if n_names:
        strata, strata_labels = encode_groups([units[n] for n in range(n_names)])
    n_strata = 1 if strata_labels is None else len(strata_labels)
    if survey.clusters is None:
        sampled = np.bincount(strata, units["rows"], n_strata).astype(np.int64)
    else:
        clusters, cluster_labels = encode_groups([units[n_names]])
        distinct = np.unique(np.column_stack([strata, clusters]), axis=0)
        sampled = np.bincount(distinct[:, 0], minlength=n_strata)
    names = pd.Index(["the sample"]) if strata_labels is None else strata_labels
    fraction = np.zeros(n_strata)
    if survey.fpc is not None:
        fraction = _fractions(units["fpc"].groupby(strata), sampled, names)
    structure = Structure(strata_labels, cluster_labels, sampled, fraction)
    _check_lonely(survey, structure, names)
    return structure


def _fractions(fpc: "pd.api.typing.SeriesGroupBy", sampled: Ints, names: pd.Index) -> Floats:
    low, high = fpc.min().to_numpy(), fpc.max().to_numpy()
    if (wrong := ~((low >= 0) & np.isclose(low, high, rtol=1e-9, atol=0))).any():
        raise MolarError(
            f"fpc is missing, negative or not constant in {name_some(names[wrong])}. Give one "
            "value for each stratum: its population's number of clusters, or the share sampled."
        )
    if (high <= 1).all():
        return high
    if (wrong := high < sampled).any():
        raise MolarError(
            f"fpc is {high[wrong][0]:g} in {quote(names[wrong][0])}, where "
            f"{count(sampled[wrong][0], 'cluster')} were sampled. Give the population's number "
            "of clusters in every stratum, or the share sampled in every stratum."
        )
    return sampled / high


def _check_lonely(survey: Survey, structure: Structure, names: pd.Index) -> None:
    lonely = structure.lonely
    if not lonely.any():
        return
    found = f"There is only one cluster in {name_some(names[lonely])}"
    if survey.lonely == "raise" or lonely.all():
        remedy = "Check strata= and clusters=" if lonely.all() else "Choose another lonely= rule"
        raise MolarError(
            f"{found}, so the variance there is unknown. {remedy}, or merge similar strata."
        )
    if survey.lonely == "adjust":
        warn(
            f"{found}. Such a cluster is measured from the overall mean (lonely='adjust'), which "
            "errs on the wide side. If it was sure to be drawn, use lonely='certainty'."
        )


def _known_codes(
    frame: pd.DataFrame, names: list[str], rows: Ints, known: pd.Index, kind: str
) -> Ints:
    codes, labels = encode_groups([take_rows(frame[name], rows) for name in names])
    if (codes < 0).any():
        raise MolarError(
            f"The {kind} label {name_some(names)} is missing in "
            f"{count((codes < 0).sum(), 'row')}. Fill them, or leave them out with subset=."
        )
    return match_labels(labels, known)[codes]
