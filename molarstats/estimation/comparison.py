"""Tabulate the cross-validated loss of several methods and models."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.deferred import convergence, sm_families
from molarstats.design.response import Family
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, check_choice, name_some, quote, warn
from molarstats.estimation.arguments import whole_number
from molarstats.estimation.bars import with_bars
from molarstats.estimation.crossvalidation import held_out_losses
from molarstats.estimation.folds import Folds
from molarstats.estimation.options import TUNING, Options, check_options
from molarstats.estimation.own import compact
from molarstats.groupfit.likelihoods import likelihood_constants
from molarstats.groupfit.source import MemorySource

_SPLITS = {"rows": Folds.by_row, "clusters": Folds.by_cluster, "groups": Folds.by_group}
_SHAPES = ("alpha", "var_power")


@dataclass(frozen=True)
class Entrant:
    """A model's rows, with any clusters, and their `positions` (N,) in the data."""

    schema: Schema
    source: MemorySource
    positions: Ints
    memory_limit: float | None


def distinct_names(schemas: Sequence[Schema]) -> list[str]:
    """The models' formulas, with families that differ; numbered where those are alike too."""
    names = [schema.formula or "model" for schema in schemas]
    kinds = [family_name(schema.family) for schema in schemas]
    if len(set(kinds)) > 1:
        names = [f"{name} ({kind})" for name, kind in zip(names, kinds, strict=True)]
    return [f"{name} ({k})" if names.count(name) > 1 else name for k, name in enumerate(names, 1)]


def family_name(family: Family | None, shapes: Sequence[str] = ()) -> str:
    """Such as 'Poisson(Log)', with the values of those `shapes` that it has."""
    family = family or sm_families.Gaussian()
    values = [f"{name}={getattr(family, name):g}" for name in shapes if hasattr(family, name)]
    return f"{type(family).__name__}({', '.join([type(family.link).__name__, *values])})"


def comparison_table(
    models: Mapping[Hashable, Entrant],
    methods: Mapping[str, Mapping[str, Any]],
    hold_out: str,
    n_folds: int,
    common: Mapping[str, Any],
) -> pd.DataFrame:
    """Compare models under named sets of tuning arguments; all share those in `common`."""
    if not methods:
        raise MolarError("methods is empty. Name at least one, such as ['molar', 'pooled'].")
    candidates = [_candidates(model, methods, common) for model in models.values()]
    _check_same_rows(models)
    are_alike = _have_one_deviance(models)
    rows = next(iter(models.values())).source.rows
    folds = _SPLITS[hold_out](rows, whole_number("folds", n_folds, 2), candidates[0][0].seed)
    found = []
    parts = []
    for model, options in zip(models.values(), candidates, strict=True):
        source = compact(model.source, options)
        found.append(held_out_losses(model.schema, source, options, folds))
        constants = 0 if are_alike else _constants(model)[found[-1].positions]
        parts.append(found[-1].losses + constants)
    index = pd.MultiIndex.from_product([list(models), list(methods)], names=["model", "method"])
    names = index if len(models) > 1 else index.droplevel(0)
    held = found[0].positions
    if not (converged := np.concatenate([each.converged for each in found])).all():
        warn(
            f"{name_some(names[~converged])} did not converge in some folds. Raise maxiter.",
            convergence.ConvergenceWarning,
        )
    losses = np.vstack(parts) / (1.0 if rows.weights is None else rows.weights[held].mean())
    if (impossible := np.isinf(losses).any(axis=1)).any():
        warn(
            f"{name_some(names[impossible])} predicted an impossible mean for a held-out row, so "
            "the loss is infinite. A log or logit link keeps means in range."
        )
    units = np.unique(folds.units[held], return_inverse=True)[1]
    with np.errstate(invalid="ignore"):
        excess = losses - losses[losses.mean(axis=1).argmin()]
        columns = {"loss": losses.mean(axis=1), "std_error": _standard_error(losses, units)}
        columns["excess"] = excess.mean(axis=1)
        columns["excess_std_error"] = _standard_error(excess, units)
    return pd.DataFrame(columns, index)


def _candidates(
    model: Entrant, methods: Mapping[str, Mapping[str, Any]], common: Mapping[str, Any]
) -> list[Options]:
    for arguments in methods.values():
        for argument in arguments:
            check_choice("a tuning argument in methods", argument, ("method", *TUNING, "maxiter"))
    common = {**common, "memory_limit": model.memory_limit}
    candidates = [
        with_bars(check_options(model.schema.labels, **given, **common), model.schema)
        for given in methods.values()
    ]
    if any(options.cross_validated for options in candidates):
        raise MolarError("compare does not nest 'cv'. List the values to try as separate methods.")
    return candidates


def _check_same_rows(models: Mapping[Hashable, Entrant]) -> None:
    def parts(model: Entrant) -> dict[str, Any]:
        rows = model.source.rows
        weights = np.ones(len(rows.endog)) if rows.weights is None else rows.weights
        return {
            "rows": np.sort(model.positions),
            "groups": [model.positions, rows.repeat(rows.groups)],
            "responses": rows.endog,
            "weights": weights,
        }

    (name, first), *others = ((name, parts(model)) for name, model in models.items())
    for other, found in others:
        for what in (what for what in first if not np.array_equal(first[what], found[what])):
            raise MolarError(
                f"The models {quote(name)} and {quote(other)} have different {what}, so their "
                "losses cannot be compared. Build them from one frame, with the same response, "
                "groups and weights, and use subset= to keep the rows that all can use."
            )


def _have_one_deviance(models: Mapping[Hashable, Entrant]) -> bool:
    """Families for counts may differ, since their likelihoods need no dispersion."""
    every = [model.source.family or sm_families.Gaussian() for model in models.values()]
    kinds = {(type(each), tuple(getattr(each, k, None) for k in _SHAPES)) for each in every}
    for_counts = sm_families.Poisson | sm_families.NegativeBinomial
    if len(kinds) > 1 and not all(isinstance(family, for_counts) for family in every):
        raise MolarError(
            f"The models' families ({name_some(sorted(kind[0].__name__ for kind in kinds))}) "
            "measure loss on different scales. Give all one family; their links may differ."
        )
    return len(kinds) == 1


def _constants(model: Entrant) -> Floats:
    """What turns each row's deviance (N,) into minus twice its log likelihood."""
    alone = replace(model.source.rows, sizes=np.ones(len(model.positions), int))
    return likelihood_constants(model.source.family, alone)


def _standard_error(values: Floats, units: Ints) -> Floats:
    """Of the means (C,) over rows, of which only those in different `units` are independent."""
    sums = np.array([np.bincount(units, row - row.mean()) for row in values])
    n_units = sums.shape[1]
    return np.sqrt((sums**2).sum(axis=1) * n_units / (n_units - 1)) / len(units)
