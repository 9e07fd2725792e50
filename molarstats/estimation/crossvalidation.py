"""Held-out losses, to tune a method or to compare several."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.rows import GroupedRows
from molarstats.errors import MolarError
from molarstats.estimation.constant import with_constant
from molarstats.estimation.folds import Folds
from molarstats.estimation.methods import METHODS, fused
from molarstats.estimation.options import Options
from molarstats.fusion.base import Fusion
from molarstats.groupfit import families
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.fitting import fit_groups, relinearizer
from molarstats.groupfit.source import MemorySource, RowSource
from molarstats.progress import track

_FOLDS = 5


@dataclass(frozen=True)
class HeldOut:
    """For C candidates: the deviance (C, n) of the rows at `positions`, and if all converged."""

    losses: Floats
    converged: Bools
    positions: Ints


def tuned(options: Options, source: RowSource, fits: GroupFits) -> Options:
    """Fix the threshold or penalty at the value with the least held-out deviance."""
    if not isinstance(source, MemorySource):
        raise MolarError(
            f"{options.cross_validated}='cv' needs the rows in memory. Give a number instead."
        )
    grid, name = METHODS[options.method].grid, options.cross_validated
    assert grid is not None and name is not None
    changes: list[dict[str, Any]] = [{name: float(value)} for value in grid(fits)]
    candidates = [replace(options.settings, **change) for change in changes]

    def fuse_all(
        training: GroupFits, relinearize: Relinearize | None, _: Bools
    ) -> Iterator[Fusion]:
        held = None
        for settings in candidates:
            quiet = replace(settings, held=held, progress=False)
            fusion = fused(options.method, training, quiet, relinearize)
            if options.cross_validated == "penalty":  # the shared estimate does not depend on it
                held = fusion
            yield fusion

    folds = Folds.by_row(source.rows, _FOLDS, options.seed)
    found = held_out_losses(source, fits.intercept, options, folds, fuse_all)
    return replace(options, settings=candidates[int(np.argmin(found.losses.sum(axis=1)))])


def compare_methods(
    source: MemorySource, intercept: int | None, candidates: Sequence[Options], folds: Folds
) -> HeldOut:
    """Hold out the same rows for each candidate. All use the first one's noise options."""

    def fuse_all(
        training: GroupFits, relinearize: Relinearize | None, kept: Bools
    ) -> Iterator[Fusion]:
        for options in candidates:
            settings = replace(
                options.settings,
                threshold=_of_kept(options.settings.threshold, kept),
                weights=_of_kept(options.settings.weights, kept),
                progress=False,
            )
            yield fused(options.method, training, settings, relinearize)

    return held_out_losses(source, intercept, candidates[0], folds, fuse_all)


def held_out_losses(
    source: MemorySource,
    intercept: int | None,
    options: Options,
    folds: Folds,
    fuse_all: Callable[[GroupFits, Relinearize | None, Bools], Iterator[Fusion]],
) -> HeldOut:
    """`fuse_all` is also told which groups (M,) the training rows have."""
    rows, numbers = source.rows, np.unique(folds.fold[folds.fold >= 0])
    # Taking rows lays them out afresh, so they carry their positions in the clusters' place.
    numbered = replace(rows, clusters=np.arange(len(folds.fold)))
    losses, converged, positions = [], [], []
    for fold in track(numbers, "Cross-validating", options.settings.progress):
        test = numbered.take_rows(folds.fold == fold, source.n_groups)
        left = rows.take_rows(folds.fold != fold, source.n_groups)
        kept = np.ones(source.n_groups, bool)
        kept[test.groups] = not folds.of_groups
        left = replace(left, groups=np.cumsum(kept)[left.groups] - 1)
        training = replace(source, rows=left, n_groups=int(kept.sum()))
        scale = _of_kept(options.scale, kept)
        fits = fit_groups(training, intercept, scale, options.cov_type, options.settings.maxiter)
        scored = [
            (_row_deviance(source, test, _for_all(fusion, kept)), fusion.converged)
            for fusion in fuse_all(with_constant(fits, training), relinearizer(training), kept)
        ]
        losses.append([loss for loss, _ in scored])
        converged.append([done for _, done in scored])
        positions.append(np.asarray(test.clusters))
    return HeldOut(np.hstack(losses), np.all(converged, axis=0), np.concatenate(positions))


def _of_kept(option: Any, kept: Bools) -> Any:
    return option[kept] if isinstance(option, np.ndarray) else option


def _for_all(fusion: Fusion, kept: Bools) -> Floats:
    """A group that was held out gets the shared coefficients."""
    params = np.tile(fusion.shared, (len(kept), 1))
    params[kept] = fusion.params
    return params


def _row_deviance(source: MemorySource, rows: GroupedRows, params: Floats) -> Floats:
    deviance = families.row_terms(source.family, rows.endog, rows.predictor(params)).deviance
    deviance = np.where(np.isnan(deviance), np.inf, deviance)
    return deviance if rows.weights is None else deviance * rows.weights
