"""Errors, warnings and the wording they share."""

import difflib
import functools
import importlib
import inspect
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import ParamSpec, SupportsFloat, TypeVar

from molarstats.deferred import convergence

__all__ = ["ConvergenceWarning", "MissingExtraError", "MolarError", "MolarWarning"]  # noqa: F822

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_PACKAGE_DIRECTORY = os.path.dirname(__file__) + os.sep


class MolarError(ValueError):
    """Input that molarstats cannot use. The message names the culprit and the remedy.

    Examples
    --------
    >>> import molarstats as ms
    >>> try:
    ...     ms.ols("y ~ x", {"y": [1, 2], "x": [3, 5]}, groups="site")
    ... except ms.MolarError as error:
    ...     print("site" in str(error))
    True
    """


class MissingExtraError(MolarError, ImportError):
    """An optional dependency is not installed. The message gives the install command.

    Examples
    --------
    >>> import molarstats as ms
    >>> issubclass(ms.MissingExtraError, ImportError)  # so `except ImportError` catches it
    True
    """


class _UnknownKeywordError(MolarError, TypeError):
    pass


class MolarWarning(UserWarning):
    """Something about the data or the fit that the caller should know.

    Examples
    --------
    To make every such warning an error:

    >>> import warnings
    >>> import statsmodels.api as sm
    >>> import molarstats as ms
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> result = ms.ols("invest ~ value + capital", data, "firm").fit()
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ms.MolarWarning)
    ...     try:
    ...         result.predict({"firm": ["Acme"], "value": [500], "capital": [100]})
    ...     except ms.MolarWarning as warning:
    ...         print("Acme" in str(warning))
    True
    """


def __getattr__(name: str) -> type[Warning]:
    if name != "ConvergenceWarning":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return convergence.ConvergenceWarning


def warn(message: str, category: type[Warning] = MolarWarning) -> None:
    """Warn, pointing at the call into this package, past any decorators on the way."""
    frames = traceback.walk_stack(sys._getframe())
    is_ours = [frame.f_code.co_filename.startswith(_PACKAGE_DIRECTORY) for frame, _ in frames]
    outermost = len(is_ours) - is_ours[::-1].index(True)
    warnings.warn(message, category, stacklevel=outermost + 1)


def quote(value: object) -> str:
    """Show a label as the user would type it."""
    if isinstance(value, tuple):
        return "(" + ", ".join(map(quote, value)) + ")"
    if isinstance(value, list):
        return "[" + ", ".join(map(quote, value)) + "]"
    return repr(str(value)) if isinstance(value, str) else str(value)


def as_text(label: object) -> str:
    """Show a label in a table. Use it for `str`, which writes np.int64(3) inside a tuple."""
    return quote(label) if isinstance(label, tuple) else str(label)


def name_some(values: Iterable[object], most: int = 5) -> str:
    """List the first few values and count the rest."""
    values = list(values)
    shown = ", ".join(map(quote, values[:most]))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def count(number: SupportsFloat, noun: str) -> str:
    """Write '1 row' or '2,500 rows'."""
    return f"{float(number):,.0f} {noun}" + ("" if number == 1 else "s")


def suggest(wrong: object, known: Iterable[object]) -> str:
    """Return ' Did you mean ...?' for the nearest known name, or nothing."""
    by_text = {str(name).strip().casefold(): name for name in known}
    nearest = difflib.get_close_matches(str(wrong).strip().casefold(), by_text, n=1)
    return f" Did you mean {quote(by_text[nearest[0]])}?" if nearest else ""


def check_choice(argument: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the named choices."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise MolarError(
            f"{argument}={quote(value)} is not known.{suggest(value, choices)} "
            f"Choose from {name_some(choices, len(choices))}."
        )


def suggests_keywords(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Answer a misspelt keyword with the nearest one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        for name in kwargs.keys() - known:
            raise _UnknownKeywordError(
                f"{function.__qualname__}() has no argument {name!r}.{suggest(name, known)} "
                f"It takes {name_some(known, len(known))}."
            )
        return function(*args, **kwargs)

    return checked


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = {"lasso": "scikit-learn", "sklearn": "scikit-learn", "conic": "clarabel"}.get(
            extra, '"dask[dataframe,distributed]"'
        )
        raise MissingExtraError(
            f"{purpose} needs the extra molarstats[{extra}]. Install it with: pip install {package}"
        ) from error
