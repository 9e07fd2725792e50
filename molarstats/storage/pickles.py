"""A pickle of any release, as the content of a file.

A pickle names its classes by module, and modules move. So each of our classes is read as a plain
record, whose fields are the keys of the format that its release wrote.
"""

import bz2
import contextlib
import importlib
import io
import lzma
import os
import pickle
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from molarstats.design.rows import EffectRows, GroupedRows
from molarstats.design.schema import GroupedDesign
from molarstats.errors import MolarError, import_extra
from molarstats.estimation.pipeline import Estimation
from molarstats.storage import archive, shapes
from molarstats.storage.layout import RECORDS

# A pickle states no format version. Each is known by a field that it added to the schema.
_ADDED_TO_SCHEMA = {1: "labels", 2: "null_directions", 3: "groupings"}
_HEAD = 2**20  # bytes, more than a block of bz2
# Protocols 2 and later begin with their number. The earlier ones name a class on two lines.
_NAMES_OUR_CLASS = re.compile(rb"\x80[\x02-\x05].*?molarstats\.|.*?cmolarstats\.\S+\n", re.DOTALL)
_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    b"x": zlib.decompressobj,
    b"\x1f\x8b": lambda: zlib.decompressobj(16 + zlib.MAX_WBITS),
    b"BZh": bz2.BZ2Decompressor,
    b"\xfd7zXZ": lzma.LZMADecompressor,
}


class Record:
    """Stands in for an object of one of our classes. It has that class's name, and no methods."""

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else {"state": state})


def is_pickle(path: str | os.PathLike[str]) -> bool:
    """Whether a file is a pickle that names one of our classes. Nothing in it is run."""
    with Path(path).expanduser().open("rb") as file:
        head = file.read(_HEAD)
    try:
        return bool(_NAMES_OUR_CLASS.match(_decompressed(head, _HEAD)))
    except (zlib.error, lzma.LZMAError, OSError):
        return False


@contextlib.contextmanager
def read(
    path: str | os.PathLike[str], kind: str, trust: bool, functions: Mapping[str, Any]
) -> Iterator[tuple[dict[str, Any], int]]:
    """Yield a pickle's content and format version, as `archive.read` does a file's."""
    if trust is not True:
        raise MolarError(
            f"'{path}' is a pickle, and opening one runs any code that it holds. If you trust "
            "whoever made it, load it with trust=True. Then save() writes a file that is no pickle."
        )
    with archive.reporting_damage(path):
        found = _unpickled(path, functions)
        found = getattr(found, "result_", found)  # of a scikit-learn estimator
        if hasattr(found, "_estimation"):
            archive.check_kind(path, "results", kind)
            content = _results_content(found._estimation) | {"class": type(found).__name__}
        elif hasattr(found, "_learner"):
            archive.check_kind(path, "bandit", kind)
            content = _bandit_content(found)
        else:
            raise MolarError(
                f"'{path}' holds a {type(found).__name__}, not one result or one bandit. Unpickle "
                "it with the release that made it, and save() each result or bandit."
            )
        shapes.check(kind, content)
        yield content, _version(content)


def with_rows(estimation: Estimation, design: Record | None) -> Estimation:
    """Give an estimation the rows that its pickle held."""
    if design is None:
        return estimation
    stored = vars(design)["rows"]
    effects = tuple(_build(EffectRows, each) for each in getattr(stored, "effects", ()))
    rows = _build(GroupedRows, stored, effects=effects)
    design = _build(GroupedDesign, design, schema=estimation.schema, rows=rows)
    return replace(estimation, design=design)


def _build(kind: Any, record: Record, **given: Any) -> Any:
    """Make a dataclass of a record, without the values of its cached properties."""
    stored = vars(record) | given
    return kind(**{f.name: stored[f.name] for f in fields(kind) if f.name in stored})


def _decompressed(data: bytes, *most: int) -> bytes:
    for magic, decompressor in _DECOMPRESSORS.items():
        if data.startswith(magic):
            return bytes(decompressor().decompress(data, *most))
    return data


def _unpickled(path: str | os.PathLike[str], functions: Mapping[str, Any]) -> Any:
    data = _decompressed(Path(path).expanduser().read_bytes())
    base: Any = pickle.Unpickler
    arguments: tuple[Any, ...] = (io.BytesIO(data),)
    if b"joblib.numpy_pickle" in data:  # joblib writes its arrays between the pickle's opcodes
        base = import_extra("joblib.numpy_pickle", "sklearn", "A joblib file").NumpyUnpickler
        arguments = (str(path), *arguments, None)

    class Unpickler(base):
        def find_class(self, module: str, name: str) -> Any:
            if module.partition(".")[0] == "molarstats":
                return type(name, (Record,), {})
            try:
                return super().find_class(module, name)
            except (ImportError, AttributeError) as error:
                if name in functions:
                    return functions[name]
                raise MolarError(
                    f"'{path}' needs {module}.{name}, which cannot be imported. If it is your own, "
                    f"pass functions={{{name!r}: ...}}. If not, install the version of its "
                    "package that the pickle was made with."
                ) from error

    return Unpickler(*arguments).load()


def _version(content: dict[str, Any]) -> int:
    schema = content.get("schema", {})
    known = [version for version, field in _ADDED_TO_SCHEMA.items() if field in schema]
    return min(max(known, default=1), archive.VERSION)


def _results_content(estimation: Any) -> dict[str, Any]:
    parts = ("schema", "options", "fits", "fusion")
    content = {name: _plain(getattr(estimation, name)) for name in parts}
    content["options"]["settings"]["progress"] = None
    return content | {"design": estimation.design}


def _bandit_content(bandit: Any) -> dict[str, Any]:
    return {
        "policy": type(bandit).__name__,
        "arguments": _plain(bandit._arguments),
        "encoder": _plain(bandit._inputs.encoder),
        "instances": list(bandit._slots),
        "state": _plain(bandit._state),
        "random": bandit._generator.bit_generator.state,
    }


def _plain(value: Any) -> Any:
    """Turn records into dicts, and numpy's numbers into Python's, as saving does."""
    if isinstance(value, np.bool_ | np.integer | np.floating):
        return value.item()
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if type(value) is dict:
        return {key: _plain(item) for key, item in value.items()}
    if not isinstance(value, Record):
        return value
    name = type(value).__name__
    if name == "Expression":
        return _expression(*vars(value)["state"])
    # The layout lists a record's fields. Its other attributes are cached properties.
    kept = RECORDS.get(name, vars(value))
    record = {key: _plain(item) for key, item in vars(value).items() if key in kept}
    if name == "Factor":
        return record.pop("expression") | record
    return record["factors"] if name == "Response" else record


def _expression(
    code: str, columns: list[Any], modules: dict[str, str], others: dict[str, Any], *rest: Any
) -> dict[str, Any]:
    """Format 1 ends with what transforms learned; later ones, with a formula and all training."""
    learned, remembered, reads_other_rows = (rest[0], None, False) if len(rest) == 1 else rest[1]
    namespace = {name: importlib.import_module(module) for name, module in modules.items()} | others
    return {
        "code": code,
        "columns": columns,
        "names": {name: ["value", value] for name, value in namespace.items()},
        "learned": learned,
        "remembered": remembered and {key: ["value", value] for key, value in remembered.items()},
        "reads_other_rows": reads_other_rows,
    }
