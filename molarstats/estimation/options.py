"""The options of `fit`: checked, and resolved from group labels to arrays."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.errors import MolarError, check_choice, name_some
from molarstats.estimation.arguments import as_scalar, number, per_group, whole_number
from molarstats.estimation.methods import METHODS
from molarstats.fusion.base import Settings
from molarstats.groupfit.robust import COV_TYPES

# The options that only some methods take, each with the word that leaves it to the method.
TUNING = {
    "threshold": "auto",
    "fusion_weights": "size",
    "penalty": "theory",
    "trim": None,
    "deviation_bound": None,
    "variation": "auto",
    "varying": None,
    "reml": None,
}


@dataclass(frozen=True)
class Options:
    """Checked options.

    Attributes
    ----------
    scale : str, (M,) or None
    clusters : str or None
        The cluster column, if it was given by name.
    cross_validated : str or None
        "threshold" or "penalty", if that is chosen by cross-validation with `seed`.
    survey, imputations : dict or None
        The fields of the Survey, by column name, and each imputed variable's columns.
    varying : tuple of str or None
        The terms that may differ between groups, as the user named them.
    estimates_alpha : bool
        The negative binomial's alpha was estimated, and is one more parameter.
    log_alpha_error : float or None
        The standard error of its log, unless it came out as zero.
    """

    method: str
    settings: Settings
    scale: str | Floats | None = None
    cov_type: str = "nonrobust"
    clusters: str | None = None
    cross_validated: str | None = None
    seed: int = 0
    survey: dict[str, Any] | None = None
    imputations: dict[str, tuple[str, ...]] | None = None
    varying: tuple[str, ...] | None = None
    estimates_alpha: bool = False
    log_alpha_error: float | None = None


def check_options(
    labels: pd.Index,
    method: Any = "molar",
    *,
    scale: Any = None,
    cov_type: Any = "nonrobust",
    cov_kwds: Any = None,
    maxiter: Any = 100,
    seed: Any = 0,
    progress: bool | None = None,
    memory_limit: float | None = None,
    **tuning: Any,
) -> Options:
    """Check the arguments of `MOLAR.fit`, which documents them."""
    check_choice("method", method, METHODS)
    given = {name: as_scalar(value) for name, value in tuning.items() if value is not None}
    has_no_penalty = _is(given.get("penalty", "theory"), "theory")
    if METHODS[method].is_lasso and has_no_penalty and _is(given.get("threshold"), "cv"):
        given["penalty"] = given.pop("threshold")  # the penalty is a lasso's threshold
    for name, value in given.items():
        if not _is(value, TUNING[name]) and name not in METHODS[method].options:
            users = [other for other in METHODS if name in METHODS[other].options]
            raise MolarError(
                f"method={method!r} has no {name}. Remove it, or use one of {name_some(users)}."
            )
    maxiter = whole_number("maxiter", maxiter, 1)
    checked = _checked_tuning(given, labels)
    return Options(
        method,
        Settings(**checked, maxiter=maxiter, progress=progress, memory_limit=memory_limit),
        _check_scale(scale, labels),
        *_check_covariance(cov_type, cov_kwds),
        next((name for name in ("threshold", "penalty") if _is(given.get(name), "cv")), None),
        whole_number("seed", seed, 0),
        varying=_check_varying(given.get("varying")),
    )


def _checked_tuning(given: Mapping[str, Any], labels: pd.Index) -> dict[str, Any]:
    checked: dict[str, Any] = {}
    for name, value in given.items():
        match name, value:
            case "threshold" | "penalty", str():
                check_choice(name, value, (str(TUNING[name]), "cv"))
            case "threshold", Real():
                checked[name] = number(name, value, 0, np.inf, "[]")
            case "threshold", _:
                checked[name] = per_group(name, value, labels, "[]")
            case "penalty", _:
                checked[name] = number(name, value, 0, np.inf, "[)")
            case "trim", _:
                checked[name] = number(name, value, 0, 0.5, "[)")
            case "deviation_bound", _:
                checked[name] = number(name, value, 0, np.inf, "()")
            case "variation", _:
                check_choice(name, value, ("auto", "level", "diagonal", "full"))
                checked[name] = str(value)
            case "reml", _:
                if not isinstance(value, bool | np.bool_):
                    raise MolarError(f"reml={value!r} must be True or False.")
                checked[name] = bool(value)
            case "fusion_weights", _:
                checked["weights"] = _check_fusion_weights(value, labels)
    return checked


def _is(value: Any, word: str | None) -> bool:
    return isinstance(value, str) and value == word


def _check_varying(varying: Any) -> tuple[str, ...] | None:
    if varying is None:
        return None
    is_list = isinstance(varying, Iterable) and not isinstance(varying, str)
    names = tuple(varying) if is_list else (varying,)
    if not all(isinstance(name, str) for name in names):
        raise MolarError(f"varying={varying!r} must be a list of the terms' names, such as ['x'].")
    return tuple(map(str, names))


def _check_fusion_weights(weights: Any, labels: pd.Index) -> str | Floats:
    if isinstance(weights, str):
        check_choice("fusion_weights", weights or "size", ("size", "precision", "equal"))
        return weights or "size"
    values = per_group("fusion_weights", weights, labels, "[)")
    if not values.any():
        raise MolarError("fusion_weights are all zero. Give at least one group a positive weight.")
    return values


def _check_scale(scale: Any, labels: pd.Index) -> str | Floats | None:
    if isinstance(scale, str):
        scale = "X2" if scale == "x2" else scale
        check_choice("scale", scale, ("X2", "dev"))
        return str(scale)
    return None if scale is None else per_group("scale", scale, labels, "()")


def _check_covariance(cov_type: Any, cov_kwds: Any) -> tuple[str, str | None]:
    cov_type = cov_type.upper() if str(cov_type).startswith("hc") else cov_type
    check_choice("cov_type", cov_type, COV_TYPES)
    if cov_type != "cluster":
        if cov_kwds:
            raise MolarError("cov_kwds is for cov_type='cluster'. Set that, or remove cov_kwds.")
        return cov_type, None
    if not isinstance(cov_kwds, Mapping) or list(cov_kwds) != ["groups"]:
        raise MolarError(
            "cov_type='cluster' needs cov_kwds={'groups': <column name or array>}, "
            "and takes no other key."
        )
    return cov_type, cov_kwds["groups"] if isinstance(cov_kwds["groups"], str) else None
