"""Cross-validation within groups: every fold holds out a share of each group's rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.rows import GroupedRows
from molarstats.errors import MolarError
from molarstats.estimation.options import Options
from molarstats.fusion.base import Fusion
from molarstats.fusion.methods import METHODS, fused
from molarstats.groupfit import families
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.fitting import fit_groups, relinearizer
from molarstats.groupfit.source import MemorySource, RowSource
from molarstats.progress import track

_FOLDS = 5


@dataclass(frozen=True)
class HeldOut:
    """For C candidates: each held-out row's deviance (C, n), and whether all folds converged."""

    losses: Floats
    converged: Bools
    total_weight: float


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

    def fuse_all(training: GroupFits, relinearize: Relinearize | None) -> Iterator[Fusion]:
        held = None
        for settings in candidates:
            fusion = fused(
                options.method, training, replace(settings, held=held, progress=False), relinearize
            )
            if options.cross_validated == "penalty":  # the shared estimate does not depend on it
                held = fusion
            yield fusion

    found = held_out_losses(source, fits.intercept, options, _FOLDS, fuse_all)
    return replace(options, settings=candidates[int(np.argmin(found.losses.sum(axis=1)))])


def compare_methods(
    source: MemorySource, intercept: int | None, candidates: Sequence[Options], folds: int
) -> HeldOut:
    """Hold out the same rows for each candidate. All use the first one's noise options."""

    def fuse_all(training: GroupFits, relinearize: Relinearize | None) -> Iterator[Fusion]:
        for options in candidates:
            settings = replace(options.settings, progress=False)
            yield fused(options.method, training, settings, relinearize)

    return held_out_losses(source, intercept, candidates[0], folds, fuse_all)


def held_out_losses(
    source: MemorySource,
    intercept: int | None,
    options: Options,
    folds: int,
    fuse_all: Callable[[GroupFits, Relinearize | None], Iterator[Fusion]],
) -> HeldOut:
    rows = source.rows
    fold_of = _assign_folds(rows, folds, options.seed)
    if (fold_of < 0).all():
        raise MolarError("Cross-validation needs groups with at least two rows; none has.")
    losses, converged = [], []
    for fold in track(
        np.unique(fold_of[fold_of >= 0]), "Cross-validating", options.settings.progress
    ):
        training = replace(source, rows=rows.take_rows(fold_of != fold, source.n_groups))
        test = rows.take_rows(fold_of == fold, source.n_groups)
        fits = fit_groups(
            training, intercept, options.scale, options.cov_type, options.settings.maxiter
        )
        scored = [
            (_row_deviance(source, test, fusion.params), fusion.converged)
            for fusion in fuse_all(fits, relinearizer(training))
        ]
        losses.append([loss for loss, _ in scored])
        converged.append([done for _, done in scored])
    counted = fold_of >= 0
    total = counted.sum() if rows.weights is None else rows.weights[counted].sum()
    return HeldOut(np.concatenate(losses, axis=1), np.all(converged, axis=0), float(total))


def _assign_folds(rows: GroupedRows, folds: int, seed: int) -> Ints:
    """Deal each group's shuffled rows into folds. A lone row (-1) always stays in training."""
    shuffled = rows.shuffled(np.random.default_rng(seed))
    fold_of = np.empty(len(shuffled), dtype=np.int64)
    fold_of[shuffled] = np.arange(len(shuffled)) % folds
    return np.where(rows.repeat(rows.sizes) > 1, fold_of, -1)


def _row_deviance(source: MemorySource, rows: GroupedRows, params: Floats) -> Floats:
    deviance = families.row_terms(source.family, rows.endog, rows.predictor(params)).deviance
    deviance = np.where(np.isnan(deviance), np.inf, deviance)
    return deviance if rows.weights is None else deviance * rows.weights
