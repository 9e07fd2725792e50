"""Plausible values and completed frames, as columns that stand in for a variable in turn."""

import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from molarstats.design.frames import as_frame, find_column, get_column
from molarstats.errors import MolarError, count, name_some, quote

# From each imputed variable to its column in every imputation.
Imputed = dict[str, tuple[str, ...]]


def read_columns(imputations: Mapping[Any, Any], frame: pd.DataFrame) -> Imputed:
    """Check a mapping from variables to lists of columns."""
    imputed = {}
    for variable, names in imputations.items():
        what = f"imputations[{quote(variable)}]"
        if not isinstance(variable, str) or np.ndim(names) != 1 or len(names) < 2:
            raise MolarError(
                f"{what} must list at least two columns, as in {{'math': ['pv1', 'pv2', ...]}}. "
                "For a single one, put it in the formula."
            )
        if len(set(names)) < len(names):
            raise MolarError(f"{what} names a column twice. List each imputation once.")
        columns = [get_column(frame, name, what) for name in names]
        if len(frame) and (empty := [column.name for column in columns if column.isna().all()]):
            raise MolarError(f"{what} names {name_some(empty)}, with no values. Leave that out.")
        imputed[variable] = tuple(column.name for column in columns)
    if not imputed:
        raise MolarError("imputations is empty. Name a variable and its columns, or remove it.")
    if len({len(names) for names in imputed.values()}) > 1:
        sizes = ", ".join(f"{quote(name)} has {len(names)}" for name, names in imputed.items())
        raise MolarError(f"Every imputed variable needs the same number of columns, but {sizes}.")
    return imputed


def read_frames(
    imputations: Any, data: Any, wanted: str, fixed: Collection[Any]
) -> tuple[pd.DataFrame, Imputed]:
    """Merge completed frames into one, with a column per imputation wherever they differ.

    Only columns whose name occurs in the text `wanted` are compared, and the `fixed` ones, which
    must not differ. `data` supplies the columns that the frames lack.
    """
    if not isinstance(imputations, list | tuple) or len(imputations) < 2:
        raise MolarError(
            "imputations must be a dict from a variable to its columns, or a list of at least "
            "two completed frames."
        )
    frames = [_as_frame(frame, n) for n, frame in enumerate(imputations, 1)]
    first = frames[0]
    base = first if data is None else as_frame(data)
    for n, frame in enumerate(frames, 1):
        _check_alike(frame, n, first, base)
    added: dict[Any, Any] = {}
    imputed: Imputed = {}
    text = unicodedata.normalize("NFKC", wanted)
    for name in first.columns.unique():
        if name not in fixed and unicodedata.normalize("NFKC", str(name)) not in text:
            continue
        columns = [get_column(frame, name, "imputations") for frame in frames]
        if name in fixed:
            own = [] if find_column(base, name) is None else [get_column(base, name, "The model")]
            _check_fixed(name, columns, *own)
        elif not all(_same(columns[0], column) for column in columns[1:]):
            imputed[name] = tuple(f"<{name}, imputation {n + 1}>" for n in range(len(frames)))
            added |= {key: c.array for key, c in zip(imputed[name], columns, strict=True)}
        added[name] = columns[0].array
    return with_columns(base, added), imputed


def completed(frame: pd.DataFrame, imputed: Imputed, which: int) -> pd.DataFrame:
    """The data of one imputation. A value that any imputation lacks is missing in all."""
    columns = {}
    for variable, names in imputed.items():
        lacking = np.any([frame[name].isna().to_numpy() for name in names], axis=0)
        column = frame[names[which]]
        columns[variable] = (column.mask(lacking) if lacking.any() else column).array
    return with_columns(frame, columns)


def with_columns(frame: pd.DataFrame, columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Add or replace columns by position, copying none and leaving `frame` as it is."""
    if not columns:
        return frame
    kept = [frame.iloc[:, n] for n, name in enumerate(frame.columns) if name not in columns]
    arrays = [*(column.array for column in kept), *columns.values()]
    series = {
        n: pd.Series(a, dtype=getattr(a, "dtype", None), copy=False) for n, a in enumerate(arrays)
    }
    result = pd.DataFrame(series, copy=False)
    result.index = frame.index
    result.columns = pd.Index([*(c.name for c in kept), *columns], tupleize_cols=False)
    return result


def _as_frame(frame: Any, n: int) -> pd.DataFrame:
    if isinstance(frame, str) or hasattr(frame, "npartitions"):
        raise MolarError(
            f"Imputation {n} is not a frame in memory. For columns of the data, write "
            "imputations={'math': ['pv1', 'pv2', ...]}."
        )
    return as_frame(frame)


def _check_alike(frame: pd.DataFrame, n: int, first: pd.DataFrame, base: pd.DataFrame) -> None:
    other = "imputation 1" if base is first else "the data"
    if len(frame) != len(base):
        raise MolarError(
            f"Imputation {n} has {count(len(frame), 'row')}, against {len(base):,} in {other}. "
            "Every completed frame must hold the same rows, in the same order."
        )
    if not frame.index.equals(base.index):
        raise MolarError(
            f"The index of imputation {n} differs from that of {other}. Every completed frame "
            "must hold the same rows, in the same order: sort them, or reset every index."
        )
    lacking = [name for name in first.columns if name not in frame.columns]
    extra = [name for name in frame.columns if name not in first.columns]
    if lacking or extra:
        found = f"lacks {name_some(lacking)}" if lacking else f"also has {name_some(extra)}"
        raise MolarError(
            f"The columns of imputation {n} differ from those of imputation 1: it {found}. "
            "Give every completed frame the same columns."
        )


def _check_fixed(name: Any, columns: Sequence[pd.Series], own: pd.Series | None = None) -> None:
    """Groups, weights and the design are never imputed, so a difference means shuffled rows."""
    for n, column in enumerate(columns, 1):
        if not _same(columns[0] if own is None else own, column):
            raise MolarError(
                f"The column {quote(name)} of imputation {n} differs from that of "
                f"{'imputation 1' if own is None else 'the data'}. Groups, weights and the design "
                "cannot be imputed: check that the rows are in the same order."
            )


def _same(left: pd.Series, right: pd.Series) -> bool:
    if left.equals(right):
        return True
    present = left.notna().to_numpy()
    if left.dtype == right.dtype != "category" or (present != right.notna().to_numpy()).any():
        return False
    return bool((left.to_numpy(object)[present] == right.to_numpy(object)[present]).all())
