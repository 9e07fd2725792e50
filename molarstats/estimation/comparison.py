"""Tabulate the cross-validated loss of several methods."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.design.schema import Schema
from molarstats.errors import ConvergenceWarning, MolarError, check_choice, name_some, warn
from molarstats.estimation.arguments import whole_number
from molarstats.estimation.crossvalidation import compare_methods
from molarstats.estimation.options import check_options
from molarstats.estimation.terms import for_terms
from molarstats.groupfit.source import MemorySource

_TUNING = (
    "method", "threshold", "fusion_weights", "penalty", "trim", "deviation_bound", "maxiter",
    "variation", "varying", "reml",
)  # fmt: skip


def comparison_table(
    schema: Schema,
    source: MemorySource,
    methods: Mapping[str, Mapping[str, Any]],
    folds: int,
    common: Mapping[str, Any],
) -> pd.DataFrame:
    """Compare named sets of tuning arguments; `common` holds the arguments that all share."""
    if not methods:
        raise MolarError("methods is empty. Name at least one, such as ['molar', 'pooled'].")
    for arguments in methods.values():
        for argument in arguments:
            check_choice("a tuning argument in methods", argument, _TUNING)
    candidates = [
        for_terms(check_options(schema.labels, **given, **common), schema)
        for given in methods.values()
    ]
    if any(options.cross_validated for options in candidates):
        raise MolarError("compare does not nest 'cv'. List the values to try as separate methods.")
    folds = whole_number("folds", folds, 2)
    found = compare_methods(source, schema.intercept_position, candidates, folds)
    names = pd.Index(list(methods), name="method")
    if not found.converged.all():
        warn(
            f"{name_some(names[~found.converged])} did not converge in some folds. Raise maxiter.",
            ConvergenceWarning,
        )
    losses = found.losses * (found.losses.shape[1] / found.total_weight)
    if (impossible := np.isinf(losses).any(axis=1)).any():
        warn(
            f"{name_some(names[impossible])} predicted an impossible mean for a held-out row, so "
            "the loss is infinite. A log or logit link keeps means in range."
        )
    with np.errstate(invalid="ignore"):
        excess = losses - losses[losses.mean(axis=1).argmin()]
        columns = {"loss": losses.mean(axis=1), "std_error": _standard_error(losses)}
        columns |= {"excess": excess.mean(axis=1), "excess_std_error": _standard_error(excess)}
    return pd.DataFrame(columns, names)


def _standard_error(values: Floats) -> Floats:
    return values.std(axis=1, ddof=1) / np.sqrt(values.shape[1])
