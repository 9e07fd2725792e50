"""The strata and clusters of the whole sample, whichever of its rows a model uses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.frames import as_numbers, take_rows
from molarstats.design.labels import encode_groups, match_labels, warn_of_lookalike_groups
from molarstats.errors import MolarError, count, name_some, quote, warn
from molarstats.survey.plan import Survey

IMPLIED = "<weights implied by fpc>"  # the column that holds them


@dataclass(frozen=True)
class Structure:
    """The H strata of a `survey`, and their clusters.

    Attributes
    ----------
    strata, clusters : Index or None
        The distinct labels.
    sampled, fraction : (H,)
        The clusters sampled in each stratum, and their share of its population.
    implies_weights : bool
        No weights were given, and the strata were sampled at different rates.
    """

    survey: Survey
    strata: pd.Index | None
    clusters: pd.Index | None
    sampled: Ints
    fraction: Floats
    implies_weights: bool

    @property
    def lonely(self) -> Bools:
        """The strata whose single cluster was drawn from several."""
        return (self.sampled == 1) & (self.fraction < 1)

    @property
    def factors(self) -> Floats:
        """Each stratum's a = (1 - f) n / (n - 1) and a / n: (2, H).

        Its variance is a sum(z z') - (a / n) sum(z) sum(z)', for its clusters' scores z.
        """
        factors = (1 - self.fraction) * self.sampled / np.maximum(self.sampled - 1, 1)
        factors *= (self.sampled > 1) | (self.survey.lonely == "adjust")
        return np.array([factors, factors * (self.sampled > 1) / self.sampled])

    def units(self, frame: pd.DataFrame, rows: Ints) -> Ints:
        """Code the stratum and the cluster of some rows together."""
        strata = np.zeros(len(rows), dtype=np.int64)
        if self.strata is not None:
            strata = _known_codes(frame, self.survey.strata, rows, self.strata, "stratum")
        if self.clusters is None:
            return strata
        clusters = _known_codes(frame, [self.survey.clusters], rows, self.clusters, "cluster")
        return strata * len(self.clusters) + clusters

    def strata_of(self, units: Ints) -> Ints:
        return units if self.clusters is None else units // len(self.clusters)

    def weights(self, frame: pd.DataFrame) -> pd.Series:
        """The implied weights N_h / n_h. A row without a stratum is refused if it is used."""
        assert self.strata is not None
        codes, labels = encode_groups([frame[name] for name in self.survey.strata])
        weights = np.append(1 / self.fraction[match_labels(labels, self.strata)], 1.0)
        return pd.Series(weights[codes], frame.index)


def list_units(survey: Survey, frame: pd.DataFrame) -> pd.DataFrame:
    """List each distinct stratum, cluster and fpc once, as columns 0, 1, ..., with its rows."""
    names = _unit_columns(survey)
    units = pd.DataFrame({n: take_rows(frame[name], None) for n, name in enumerate(names)})
    if isinstance(survey.fpc, str):
        fpc = as_numbers(frame[survey.fpc], f"fpc ({quote(survey.fpc)})")
    else:
        fpc = np.full(len(frame), np.nan if survey.fpc is None else float(survey.fpc))
    units = units.assign(fpc=fpc).dropna(subset=list(range(len(names))))
    sizes = units.groupby(list(units), dropna=False, observed=True, sort=False).size()
    return sizes.rename("rows").reset_index()


def _unit_columns(survey: Survey) -> list[str]:
    return [*(survey.strata or ()), *([survey.clusters] if survey.clusters else [])]


def learn_structure(survey: Survey, listed: list[pd.DataFrame]) -> Structure:
    """Put together what `list_units` found in every part of the data."""
    units = pd.concat([part for part in listed if len(part)] or listed, ignore_index=True)
    for n, name in enumerate(_unit_columns(survey)):
        role = "cluster" if name == survey.clusters else "stratum"
        codes, labels = encode_groups([units[n].rename(name)], role)
        warn_of_lookalike_groups([labels], role)
        units = units[codes >= 0]  # a blank label is a missing one
    n_names = len(survey.strata or ())
    strata = np.zeros(len(units), dtype=np.int64)
    strata_labels = cluster_labels = None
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
    implies_weights = survey.weights is None and bool(np.ptp(fraction) > 0)
    if implies_weights and not fraction.all():
        raise MolarError(
            f"fpc is 0 or infinite in {name_some(names[fraction == 0])}, so it implies no "
            "weights there. Give weights= too."
        )
    structure = Structure(survey, strata_labels, cluster_labels, sampled, fraction, implies_weights)
    _check_lonely(structure.lonely, survey.lonely, names)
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


def _check_lonely(lonely: Bools, rule: str, names: pd.Index) -> None:
    if not lonely.any():
        return
    found = f"There is only one cluster in {name_some(names[lonely])}"
    if rule == "raise" or lonely.all():
        remedy = "Check strata= and clusters=" if lonely.all() else "Choose another lonely= rule"
        raise MolarError(
            f"{found}, so the variance there is unknown. {remedy}, or merge similar strata."
        )
    if rule == "adjust":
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
