"""Held-out losses, to tune a method or to compare several."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.rows import GroupedRows
from molarstats.design.schema import Schema
from molarstats.errors import MolarError
from molarstats.estimation.constant import with_constant
from molarstats.estimation.correlated import fit_correlated, is_correlated
from molarstats.estimation.folds import Folds
from molarstats.estimation.methods import METHODS, fused
from molarstats.estimation.options import Options
from molarstats.estimation.own import own_fits
from molarstats.fusion.base import Fusion
from molarstats.groupfit import families
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.fitting import relinearizer
from molarstats.groupfit.source import MemorySource, RowSource
from molarstats.progress import track

_FOLDS = 5


@dataclass(frozen=True)
class HeldOut:
    """For C candidates: the deviance (C, n) of the rows at `positions`, and if all converged."""

    losses: Floats
    converged: Bools
    positions: Ints


def tuned(options: Options, schema: Schema, source: RowSource, fits: GroupFits) -> Options:
    """Fix the threshold or penalty at the value with the least held-out deviance."""
    if not isinstance(source, MemorySource):
        raise MolarError(
            f"{options.cross_validated}='cv' needs the rows in memory. Give a number instead."
        )
    grid = METHODS[options.method].grid
    name = options.cross_validated
    assert grid is not None and name is not None
    changes: list[dict[str, Any]] = [{name: float(value)} for value in grid(fits)]
    candidates = [replace(options, settings=replace(options.settings, **each)) for each in changes]
    folds = Folds.by_row(source.rows, _FOLDS, options.seed)
    found = held_out_losses(schema, source, candidates, folds)
    return candidates[int(np.argmin(found.losses.sum(axis=1)))]


def held_out_losses(
    schema: Schema, source: MemorySource, candidates: Sequence[Options], folds: Folds
) -> HeldOut:
    """Hold out the same rows for each candidate. All use the first one's noise options."""
    rows = source.rows
    numbers = np.unique(folds.fold[folds.fold >= 0])
    # Taking rows lays them out afresh, so they carry their positions in the clusters' place.
    numbered = replace(rows, clusters=np.arange(len(folds.fold)))
    losses = []
    converged = []
    positions = []
    for fold in track(numbers, "Cross-validating", candidates[0].settings.progress):
        test = numbered.take_rows(folds.fold == fold, source.n_groups)
        left = rows.take_rows(folds.fold != fold, source.n_groups)
        kept = np.ones(source.n_groups, bool)
        kept[test.groups] = not folds.of_groups
        left = replace(left, groups=np.cumsum(kept)[left.groups] - 1)
        training = replace(source, rows=left, n_groups=int(kept.sum()))
        each = [for_kept(candidate, kept) for candidate in candidates]
        scored = [
            (_row_deviance(source, test, fusion, kept), fusion.converged)
            for fusion in _fusions(replace(schema, labels=schema.labels[kept]), training, each)
        ]
        losses.append([loss for loss, _ in scored])
        converged.append([done for _, done in scored])
        positions.append(np.asarray(test.clusters))
    return HeldOut(np.hstack(losses), np.all(converged, axis=0), np.concatenate(positions))


def _of_kept(option: Any, kept: Bools) -> Any:
    return option[kept] if isinstance(option, np.ndarray) else option


def for_kept(options: Options, kept: Bools) -> Options:
    """The options for a quiet fit to the groups that are `kept` (M,)."""
    settings = options.settings
    settings = replace(
        settings,
        threshold=_of_kept(settings.threshold, kept),
        weights=_of_kept(settings.weights, kept),
        progress=False,
    )
    return replace(options, settings=settings, scale=_of_kept(options.scale, kept))


def _fusions(
    schema: Schema, training: MemorySource, candidates: Sequence[Options]
) -> Iterator[Fusion]:
    fits = with_constant(own_fits(training, schema, candidates[0]), training)
    held = None
    for options in candidates:
        if is_correlated(options, schema):
            fusion = fit_correlated(schema, training, options, fits)[-1]
        else:
            settings = replace(options.settings, held=held)
            fusion = fused(options.method, fits, settings, relinearizer(training))
        if options.cross_validated == "penalty":  # the shared estimate does not depend on it
            held = fusion
        yield fusion


def _row_deviance(source: MemorySource, rows: GroupedRows, fusion: Fusion, kept: Bools) -> Floats:
    """A group that was held out gets the shared coefficients."""
    params = np.tile(fusion.shared, (len(kept), 1))
    params[kept] = fusion.params
    predictor = rows.predictor(params)
    if fusion.joint is not None:
        codes = np.where(kept, np.cumsum(kept) - 1, -1)[rows.repeat(rows.groups)]
        predictor = predictor + fusion.joint.further_predictor(codes, rows.effects)
    deviance = families.row_terms(source.family, rows.endog, predictor).deviance
    deviance = np.where(np.isnan(deviance), np.inf, deviance)
    return deviance if rows.weights is None else deviance * rows.weights
