"""What a set of replicate weights says about the design, before any model is fitted."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import TINY, Floats, Ints
from molarstats.design.frames import as_numbers
from molarstats.design.rows import GroupedRows
from molarstats.errors import MolarError, quote, warn
from molarstats.survey.parts import Part, Sample
from molarstats.survey.plan import Survey

# Runs a task on all the data, part by part, including rows that the model does not use.
EachFrame = Callable[[Callable[[pd.DataFrame], Any]], list[Any]]

_MOST_SUMS = 2**23  # values asked of the rows in one pass
_MOST_IN_A_BLOCK = 2**19  # values of products that stay in cache
_ROUNDING = 1e-3  # of published weights, relative
_RANK_TOLERANCE = 1e-10  # on squares; R's survey has 1e-5 on the weights


def batches(n_groups: int, values_per_group: int) -> Iterator[Ints]:
    """Split the groups so that the sums of one pass stay small."""
    step = max(_MOST_SUMS // values_per_group, 1)
    return (np.arange(first, min(first + step, n_groups)) for first in range(0, n_groups, step))


def blocks(rows: GroupedRows, groups: Ints, values_per_row: int) -> Iterator[tuple[int, slice]]:
    """Yield short stretches of the rows of some (sorted) `groups`, each with its group's place."""
    step = max(_MOST_IN_A_BLOCK // values_per_row, 64)
    for at in np.flatnonzero(np.isin(rows.groups, groups)):
        place, end = int(np.searchsorted(groups, rows.groups[at])), rows.starts[at + 1]
        for start in range(rows.starts[at], end, step):
            yield place, slice(start, min(start + step, end))


def replicate_df(sample: Sample) -> Floats:
    """Each group's degrees of freedom (M,): the rank of its replicate weights, less one."""
    survey, n_groups = sample.layout.survey, len(sample.layout.schema.labels)
    assert survey is not None
    df, cosines = np.zeros(n_groups), np.zeros((n_groups, 2))
    for groups in batches(n_groups, (survey.n_replicates + 2) ** 2):
        [products] = sample.total(partial(_products, groups=groups))
        norms = np.sqrt(np.maximum(np.diagonal(products, axis1=1, axis2=2), TINY))
        own = products[:, 2:, 2:] / norms[:, 2:, None] / norms[:, None, 2:]
        df[groups] = (np.linalg.eigvalsh(own) > _RANK_TOLERANCE).sum(axis=1) - 1
        length = np.sqrt(np.maximum(products[:, 2:, 2:].sum(axis=(1, 2)), TINY))
        cosines[groups] = products[:, :2, 2:].sum(axis=2) / norms[:, :2] / length[:, None]
    from_constant, from_weights = (1 - cosines).mean(axis=0)
    if from_weights > 4 * from_constant + _ROUNDING:
        warn(
            f"The replicates' mean is nearly constant, and does not follow {quote(survey.weights)}"
            ". If they are multipliers, multiply them by the weights: they must be full weights."
        )
    return np.maximum(df, 0.0)


def _products(part: Part, groups: Ints) -> tuple[Floats, ...]:
    """Each group's cross-products of a constant, the weights and the replicate weights."""
    width = part.layout.n_replicates + 2
    products = np.zeros((len(groups), width, width))
    for place, span in blocks(part.design.rows, groups, width):
        weights = part.sampling_weights[span]
        table = np.vstack([np.ones(len(weights)), weights, part.replicate_weights(span)])
        products[place] += table @ table.T
    return (products,)


def replicate_scales(survey: Survey, each_frame: EachFrame) -> Floats:
    """Each replicate's multiplier (R,). JKn's is (n - 1) / n, by which it divides a stratum."""
    if survey.rscales is not None or survey.method != "jkn":
        return np.ones(survey.n_replicates) if survey.rscales is None else survey.rscales
    ranges = np.array(each_frame(partial(_changed_ratios, survey)))
    low, high = ranges[:, :, 0].min(axis=0), ranges[:, :, 1].max(axis=0)
    if (wrong := ~(low > 1) | ~np.isclose(low, high, rtol=_ROUNDING)).any():
        raise MolarError(
            f"The replicate {quote(survey.replicates[wrong.argmax()])} does not just drop a "
            "cluster and scale up the rest of its stratum, so method='jkn' needs rscales=: "
            "(n - 1) / n for each replicate, where its stratum has n clusters."
        )
    return 1 - 1 / np.rint(high / (high - 1))


def _changed_ratios(survey: Survey, frame: pd.DataFrame) -> Floats:
    """Each replicate's least and greatest ratio to the weights (R, 2), of those not 0 or 1."""
    weights = as_numbers(frame[survey.weights], quote(survey.weights))
    ranges = np.empty((survey.n_replicates, 2))
    for out, name in zip(ranges, survey.replicates, strict=True):
        ratios = as_numbers(frame[name], quote(name))[weights > 0] / weights[weights > 0]
        ratios = ratios[(ratios > 0) & ~np.isclose(ratios, 1, rtol=_ROUNDING / 10)]
        out[:] = ratios.min(initial=np.inf), ratios.max(initial=-np.inf)
    return ranges
