"""Parts of an expression that sum up the rows, and how their training values serve new rows."""

import ast
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from molarstats.arrays import Ints
from molarstats.design.formula import syntax
from molarstats.design.labels import match_labels

# These may give as many values as there are rows, and still not one for each row.
_SUMMARIES = frozenset(
    {"unique", "set", "value_counts", "mode", "quantile", "percentile", "nanquantile"}
    | {"nanpercentile", "histogram_bin_edges"}
)
_GROUP_SUMMARIES = frozenset(
    {"mean", "median", "std", "var", "sum", "min", "max", "count", "size", "nunique", "first"}
    | {"last", "sem", "prod", "any", "all"}
)
_READ_OTHER_ROWS = frozenset(
    {"cumsum", "cumprod", "cummax", "cummin", "nancumsum", "accumulate", "shift", "diff", "roll"}
    | {"pct_change", "gradient", "rolling", "expanding", "ewm", "convolve", "ffill", "bfill"}
    | {"interpolate", "rank", "rankdata", "argsort", "sort", "sort_values", "flip", "groupby"}
    | {"duplicated", "factorize", "zscore", "winsorize"}
)
_ARRAYS = (np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)


def is_size(node: ast.expr) -> bool:
    """Whether the node asks how many rows there are, or what they hold, and not their values."""
    if isinstance(node, ast.Attribute):
        return node.attr in ("shape", "size", "ndim", "dtype", "name")
    return syntax.called_name(node) in ("len", "shape")


def is_summary(node: ast.expr, value: Any, n_rows: int) -> bool:
    """Whether a value made from rows is about them all, as a mean or a list of quantiles is."""
    if types.is_scalar(value):
        return True
    if not isinstance(node, ast.Call):
        return False
    if syntax.called_name(node) in _SUMMARIES and all(k.arg != "axis" for k in node.keywords):
        return True
    return isinstance(value, _ARRAYS) and n_rows not in value.shape and 2 * value.size <= n_rows


def has_rows(value: Any, n_rows: int) -> bool:
    return isinstance(value, (*_ARRAYS, list, range)) and np.shape(value)[:1] == (n_rows,)


def is_plain(value: Any) -> bool:
    """Whether a value is data alone, and so can be kept."""
    if isinstance(value, list | tuple):
        return all(map(types.is_scalar, value))
    return types.is_scalar(value) or isinstance(value, _ARRAYS)


def reads_other_rows(node: ast.Call, function: Any, keywords: dict[str, Any]) -> bool:
    """Whether this is one of numpy's, pandas' or scipy's functions that look along the rows."""
    if syntax.called_name(node) not in _READ_OTHER_ROWS or keywords.get("axis") in (1, "columns"):
        return False
    owner = getattr(function, "__self__", function)
    maker = getattr(function, "__module__", None) or type(owner).__module__
    return maker.partition(".")[0] in ("numpy", "pandas", "scipy")


@dataclass(frozen=True)
class Bins:
    """pd.qcut, or pd.cut into a number of bins: the edges come from the rows."""

    function: Any
    arguments: dict[str, Any]

    def learn(self) -> tuple[Any, dict[str, Any]]:
        binned, edges = self.function(**self.arguments | {"retbins": True})
        x = pd.Series(self.arguments["x"])
        covers_all = not (pd.isna(np.asarray(binned)) & x.notna().to_numpy()).any()
        return binned, {"edges": edges, "ends": [x.min(), x.max()] if covers_all else []}

    def recall(self, memory: dict[str, Any]) -> tuple[Any, bool]:
        """A value beyond the training range goes in the outermost bin."""
        arguments = {k: v for k, v in self.arguments.items() if k != "q"}
        if memory["ends"]:
            arguments["x"] = pd.Series(arguments["x"]).clip(*memory["ends"])
        if self.function is pd.qcut:
            arguments["include_lowest"] = True
        return pd.cut(**arguments | {"bins": memory["edges"]}), True


@dataclass(frozen=True)
class GroupSummary:
    """``x.groupby(g).transform("mean")`` and its like: one value for each key."""

    compute: Callable[[], pd.Series]
    rows: dict[Any, Ints]  # by key

    def learn(self) -> tuple[Any, dict[str, Any]]:
        values = self.compute()
        firsts = [positions[0] for positions in self.rows.values()]
        return values, {"keys": list(self.rows), "values": values.iloc[firsts].tolist()}

    def recall(self, memory: dict[str, Any]) -> tuple[Any, bool]:
        """A new key has no training value, so it gets that of the rows given."""
        values = self.compute().to_numpy(object, copy=True)
        known = match_labels(self.rows, memory["keys"])
        for positions, k in zip(self.rows.values(), known, strict=True):
            if k >= 0:
                values[positions] = memory["values"][k]
        return pd.Series(values).infer_objects(), bool((known >= 0).all())


def learner_for(
    function: Any, args: Sequence[Any], keywords: dict[str, Any]
) -> Bins | GroupSummary | None:
    """Return what can learn this call from the training rows, if it is of such a kind."""
    if function is pd.cut or function is pd.qcut:
        arguments = inspect.signature(function).bind(*args, **keywords).arguments
        is_counted = function is pd.qcut or np.ndim(arguments["bins"]) == 0
        return Bins(function, arguments) if is_counted and not arguments.get("retbins") else None
    grouped: Any = getattr(function, "__self__", None)
    if type(grouped).__name__ == "SeriesGroupBy" and function.__name__ == "transform":
        how = args[0] if args else keywords.get("func")
        if getattr(how, "__name__", how) in _GROUP_SUMMARIES:
            return GroupSummary(lambda: function(*args, **keywords), grouped.indices)
    return None
