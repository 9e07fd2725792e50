"""Check a file's labels, levels and indices against each other, once its shapes are right."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from molarstats.design.formula.encoder import Block, Encoder
from molarstats.design.formula.factors import Factor
from molarstats.design.schema import Schema
from molarstats.estimation.methods import METHODS
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit.fits import GroupFits
from molarstats.hierarchy.joint.model import JointFit

_ROW_ARGUMENTS = {
    "weights",
    "var_weights",
    "freq_weights",
    "sampling_weights",
    "offset",
    "exposure",
}


def check_estimation(estimation: Estimation) -> None:
    schema, fits, options = estimation.schema, estimation.fits, estimation.options
    check_schema(schema)
    _require(options.method in METHODS, "its method is not known")
    _require(fits.intercept == schema.intercept_position, "its intercept is in two places")
    _check_fits(fits)
    joint, rho = estimation.fusion.joint, estimation.fusion.rho
    _require(joint is not None or not schema.further, "it lacks its further groupings")
    _require((rho is None) == (schema.ar1 is None), "it has only part of its ar1")
    _require(rho is None or abs(rho.estimate) < 1, "its rho is no correlation")
    if joint is not None:
        _check_joint(joint, schema)
    _require_together(estimation.fusion, "prior_variances", "prior_weights")
    for choice, known in (
        (options.settings.weights, ("size", "precision", "equal")),
        (options.scale, ("X2", "dev")),
        (options.cross_validated, ("threshold", "penalty")),
    ):
        _require(not isinstance(choice, str) or choice in known, "one of its options is not known")


def check_method(estimation: Estimation) -> None:
    """After any migration, a fit must hold all that its method keeps."""
    for name in estimation.method.keeps:
        _require(getattr(estimation.fusion, name) is not None, f"its method needs a {name}")
    fusion = estimation.fusion
    has_errors = fusion.sites is not None or fusion.shared_df is not None
    _require(fusion.probability is None or has_errors, "it lacks its shared errors")
    if (cells := fusion.covariance) is not None:
        _require(cells.own.shape[1] == cells.terms.sum(), "its errors are for other terms")


def _check_joint(joint: JointFit, schema: Schema) -> None:
    _require(list(joint.terms) == list(range(len(joint.terms) or 1)), "its terms are not in order")
    _require(len(joint.keys) and (np.diff(joint.keys) > 0).all(), "its effects are not in order")
    for term in joint.terms.values():
        grouping = None if term.grouping is None else schema.groupings[term.grouping]
        _require(
            term.is_main == (grouping is None or grouping.is_main), "it has two main groupings"
        )
        labels = schema.labels if grouping is None or term.is_main else grouping.labels
        columns = schema.terms if grouping is None else grouping.columns
        is_whole = len(term.modes) == term.n_levels == len(labels) and len(term.basis) == len(
            columns
        )
        _require(is_whole, "its random effects do not match their grouping")
        n_reported = len(columns)
        if term.is_main:
            n_reported = len(schema.terms) + term.is_further.sum() + (schema.intercept is None)
        _require(len(term.reported) == n_reported, "its variances do not match their grouping")


def _check_fits(fits: GroupFits) -> None:
    _require_together(fits, "noise", "noise_df")
    _require_together(fits, "working_root", "working_dispersion")
    _require_together(fits, "design_df", "design_effect", "term_effects")
    _require((fits.density.groups < fits.n_groups).all(), "it tallies the rows of an unknown group")
    height = fits.root.shape[1]
    is_square = height == fits.n_terms
    _require(is_square or (height < fits.n_terms and fits.has_likelihood), "its roots are amiss")
    _require((fits.rank <= height).all(), "a group's rank exceeds the number of terms")
    _require((fits.inverse.any(axis=2) | ~fits.estimable).all(), "an estimate has no variance")
    dispersion, has_df = fits.dispersion[fits.converged], fits.dispersion_df[fits.converged] > 0
    is_sound = np.where(has_df, dispersion >= 0, ~np.isfinite(dispersion) | (dispersion == 0))
    _require(is_sound.all(), "a group's dispersion does not go with its degrees of freedom")
    if fits.noise is not None and fits.noise_df is not None:
        is_used = fits.converged & (fits.noise_df > 0)
        _require(np.isfinite(fits.noise[is_used]).all(), "a robust covariance is not finite")


def check_schema(schema: Schema) -> None:
    labels = schema.labels
    _require(isinstance(labels, pd.Index) and labels.is_unique, "its group labels repeat")
    for name in ("columns", "aliased", "lost_groups", "notes"):
        texts = getattr(schema, name)
        _require(isinstance(texts, tuple) and _are(str, texts), f"its {name} are not text")
    _require(_are(str, [schema.response_name, schema.formula or ""]), "its formula is not text")
    _require(_are(bool, [schema.is_from_sites, schema.is_extended]), "its origin is not known")
    listed = schema.concerned.values() if isinstance(schema.concerned, dict) else [None]
    _require(_are(tuple, listed), "its notes' groups are not listed")
    _require(len(set(schema.columns)) == len(schema.columns), "its columns repeat")
    n_aliased = len(set(schema.aliased) & set(schema.columns))
    _require(n_aliased == len(schema.aliased), "its aliased terms are not among its columns")
    _require(
        schema.intercept is None or schema.intercept in schema.terms, "its intercept is no term"
    )
    _require(
        isinstance(schema.group_columns, tuple)
        and len(schema.group_columns) in (0, labels.nlevels)
        and _are(str | int, schema.group_columns),
        "its group columns do not match its labels",
    )
    arguments, dropped = schema.row_arguments, schema.dropped_rows
    _require(
        arguments.keys() <= _ROW_ARGUMENTS and _are(str | None, arguments.values()),
        "its weights or offsets are not named",
    )
    _require(
        _are(str, dropped)
        and _are(int, dropped.values())
        and min(dropped.values(), default=0) >= 0,
        "its dropped rows are not counts",
    )
    if schema.encoder is not None:
        check_encoder(schema.encoder)
        _require(schema.encoder.column_names == schema.columns, "its formula has other columns")
    if schema.response is not None:
        factors = schema.response.factors
        for factor in factors:
            _check_factor(factor)
            _require(len(factor.levels or "no") == 2, "its response does not have two levels")
        _require(sum(f.width for f in factors) in (1, 2), "its response has too many columns")
        _require(schema.response.name == schema.response_name, "it names two responses")


def check_encoder(encoder: Encoder) -> None:
    """Each level must have its row of a contrast, and each column of a contrast its name."""
    names, start = encoder.column_names, 0
    _require(isinstance(names, tuple) and _are(str, names), "its columns are not text")
    for factor in encoder.factors:
        _check_factor(factor)
    read = {name for factor in encoder.factors for name in factor.expression.columns}
    _require(set(encoder.numeric_columns) <= read, "its numeric columns are not in its formula")
    for block in encoder.blocks:
        widths = _widths(block, encoder.factors)
        _require(start + math.prod(widths) <= len(names), "its terms make too many columns")
        if math.prod(widths):
            # In patsy's order the leftmost factor varies fastest.
            for found in itertools.product(*map(range, widths[::-1])):
                for n, contrast, k in zip(block.factors, block.contrasts, found[::-1], strict=True):
                    _check_name(names[start], encoder.factors[n], contrast, k)
                start += 1
    _require(start == len(names), "its terms make too few columns")


def check_bandit(content: Mapping[str, Any], encoder: Encoder | None) -> None:
    instances, state = content["instances"], content["state"]
    n_slots, n_vectors, n_features = state["beliefs"]["means"].shape
    _require(isinstance(instances, list), "its instances are not a list")
    _require(len(set(instances)) == len(instances), "its instances repeat")
    _require(len(instances) < n_slots, "it has more instances than beliefs")
    for history in filter(None, (state["history"], state["batch"])):
        n_rows, units = history["n_rows"], history["units"]
        _require(history["n_folded"] <= n_rows <= len(units) > 0, "it counts rows that it lacks")
        _require((units[:n_rows] < len(instances) * n_vectors).all(), "a row has no instance")
        _require(not history["counts"][len(instances) :].any(), "a total has no instance")
        if fading := history.get("fading"):
            latest = max(fading["born"][:n_rows].max(initial=0), fading["now"])
            _require(latest <= state["rounds"], "a reward is from a round that is yet to come")
    countdown = state.get("countdown", [1] * n_vectors)
    _require(len(countdown) == n_vectors and _are(int, countdown), "its countdown is not one")
    _require(state.get("refits", {}).keys() <= set(range(n_vectors)), "a refit has no arm")
    history = state["history"]
    buffered = history["units"][: history["n_rows"]] // n_vectors
    seen = np.union1d(np.flatnonzero(history["counts"].any(axis=1)), buffered)
    _require(len(seen) == len(instances), "an instance has no rewards")
    if encoder is not None:
        check_encoder(encoder)
        _require(len(encoder.column_names) == n_features, "its formula gives other features")


def _check_factor(factor: Factor) -> None:
    levels, code = factor.levels, factor.expression.code
    _require(type(factor.width) is int and factor.width > 0, f"{code} has no width")
    _require(isinstance(factor.expression.columns, list), f"{code} has no list of columns")
    if levels is not None:
        is_sound = isinstance(levels, tuple) and 0 < len(set(levels)) == len(levels)
        _require(is_sound, f"the levels of {code} repeat or are missing")


def _widths(block: Block, factors: Sequence[Factor]) -> list[int]:
    _require(isinstance(block.term, str), "a term's name is not text")
    widths = []
    for n, contrast in zip(block.factors, block.contrasts, strict=True):
        _require(type(n) is int and 0 <= n < len(factors), f"{block.term} lacks a factor")
        levels, code = factors[n].levels, factors[n].expression.code
        if levels is None:
            _require(contrast is None, f"{code} has a contrast, but no levels")
            widths.append(factors[n].width)
            continue
        if not isinstance(contrast, np.ndarray) or contrast.ndim != 2:
            raise ValueError(f"{code} has levels, but no contrast")
        _require(np.isfinite(contrast).all(), f"the contrast of {code} is not finite")
        _require(len(contrast) == len(levels), f"the levels of {code} do not match its contrast")
        widths.append(contrast.shape[1])
    return widths


def _check_name(name: str, factor: Factor, contrast: Any, k: int) -> None:
    """A column's name holds its factor's code, and under treatment coding its level."""
    code = factor.expression.code
    _require(code in name, f"the column {name} is not of {code}")
    is_boxed = code.startswith("C(") and ("," not in code or "Treatment" in code)
    if factor.levels is None or not (is_boxed or factor.expression.is_column):
        return
    [rows] = np.nonzero(contrast[:, k])
    _require(len(rows) == 1 and contrast[rows[0], k] == 1, f"the column {name} is not one level's")
    level = factor.levels[rows[0]]
    if isinstance(level, str | int):  # numpy's own are written as np.int64(3)
        forms = (f"{code}[T.{level}]", f"{code}[{level}]", f"({level})]", f"np.{level}_]")
        _require(any(form in name for form in forms), f"the column {name} is not of {level!r}")


def _are(kind: Any, values: Iterable[Any]) -> bool:
    return all(isinstance(value, kind) for value in values)


def _require_together(record: Any, *names: str) -> None:
    is_absent = {getattr(record, name) is None for name in names}
    _require(len(is_absent) == 1, f"it has only some of {', '.join(names)}")


def _require(holds: Any, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)
