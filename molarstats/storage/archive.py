"""The container: a zip file with one JSON manifest and any number of .npy arrays."""

import contextlib
import json
import lzma
import math
import os
import pickle
import struct
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from molarstats.design import limits
from molarstats.errors import MolarError
from molarstats.storage import shapes, values

VERSION = 3
_MANIFEST = "manifest.json"
_ALWAYS_PLAUSIBLE = 2**24  # bytes
_USUAL_INFLATION = 50  # times the file's size; only arrays that are nearly all zero go beyond it
_UNLISTED_SHARE = 3  # contrasts and knots are smaller than the arrays that the layout lists
_READERS = {"results": "molarstats.load", "bandit": "molarstats.bandit.MOLARBandit.load"}


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Write `content` beside `path`, then move it into place, so a failure loses nothing."""
    arrays: list[np.ndarray] = []
    manifest = {"format": "molarstats", "version": VERSION, "kind": kind}
    manifest["content"] = values.encode(content, arrays)
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise MolarError(f"Cannot save to '{path}'. Name a file in a folder that exists.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
                for n, array in enumerate(arrays):
                    with archive.open(f"arrays/{n}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def read(path: str | os.PathLike[str], kind: str) -> Iterator[tuple[dict[str, Any], int]]:
    """Yield a file's content and version. What then proves malformed is reported as damage."""
    with Path(path).expanduser().open("rb") as file, reporting_damage(path):
        with zipfile.ZipFile(file) as archive:
            stored = _read_content(archive, os.fstat(file.fileno()).st_size, path, kind)
        yield stored


@contextlib.contextmanager
def reporting_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except MolarError:
        raise
    except MemoryError as error:
        raise _too_large(path) from error
    except (
        zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, ValueError, TypeError,
        AttributeError, RuntimeError, ArithmeticError, SyntaxError, tokenize.TokenError,
        pickle.UnpicklingError, lzma.LZMAError, struct.error,
    ) as error:  # fmt: skip
        raise MolarError(
            f"'{path}' is not a molarstats file, or is truncated or damaged "
            f"({str(error)[:300]}). Copy or save it again."
        ) from error


def _read_content(
    archive: zipfile.ZipFile, file_size: int, path: str | os.PathLike[str], kind: str
) -> tuple[dict[str, Any], int]:
    """Inflate nothing large before the rest of the file has shown that it belongs there."""
    plausible = max(_ALWAYS_PLAUSIBLE, _USUAL_INFLATION * file_size)
    if (size := archive.getinfo(_MANIFEST).file_size) > plausible:
        raise ValueError("its manifest is far larger than the file")
    with _open(archive, _MANIFEST) as member:
        manifest = json.loads(member.read(size))
    _check_header(manifest, path, kind)
    total = sum(info.file_size for info in archive.infolist())
    if total > plausible:
        outlines = values.decode(manifest["content"], _each_once(archive, _outline))
        if total > plausible + _UNLISTED_SHARE * shapes.check(kind, outlines):
            raise ValueError("its arrays are far larger than its model")
    if total > _ALWAYS_PLAUSIBLE and total > limits.allowed_memory():
        raise _too_large(path)
    content: dict[str, Any] = values.decode(manifest["content"], _each_once(archive, _array))
    shapes.check(kind, content)
    return content, manifest["version"]


def _too_large(path: str | os.PathLike[str]) -> MolarError:
    return MolarError(
        f"'{path}' needs more memory than this process may use. Load it on a larger machine; if "
        "the model is small, the file is damaged."
    )


def _check_header(manifest: Any, path: str | os.PathLike[str], kind: str) -> None:
    if manifest["format"] != "molarstats" or manifest["version"] < 1:
        raise ValueError("it has a foreign manifest")
    if manifest["version"] > VERSION:
        raise MolarError(
            f"'{path}' has format version {manifest['version']}, newer than the version {VERSION} "
            "that this release reads. Upgrade molarstats."
        )
    check_kind(path, manifest["kind"], kind)


def check_kind(path: str | os.PathLike[str], found: str, wanted: str) -> None:
    if found != wanted:
        raise MolarError(f"'{path}' holds {found}. Use {_READERS[found]}.")


def _each_once(
    archive: zipfile.ZipFile, read_member: Callable[[IO[bytes], int], Any]
) -> Callable[[int], Any]:
    unread = set(archive.namelist())

    def read_array(n: int) -> Any:
        if (name := f"arrays/{int(n)}.npy") not in unread:
            raise ValueError(f"{name} is missing, or is used twice")
        unread.remove(name)
        with _open(archive, name) as member:
            return read_member(member, archive.getinfo(name).file_size)

    return read_array


def _open(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    # The other methods inflate without bound in a single step.
    if archive.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is not compressed by deflate")
    return archive.open(name)


def _outline(member: IO[bytes], size: int) -> shapes.Outline:
    np.lib.format.read_magic(member)
    shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    is_whole = math.prod(shape) * dtype.itemsize == size - member.tell()
    is_bounded = all(0 <= n <= max(size, 10**6) for n in shape)  # an empty one could claim any
    if dtype.kind not in "biuf" or not is_whole or not is_bounded:
        raise ValueError("an array is not the numbers that it claims to be")
    return shapes.Outline(shape, dtype)


def _array(member: IO[bytes], size: int) -> np.ndarray:
    _outline(member, size)
    member.seek(0)
    return np.lib.format.read_array(member, allow_pickle=False)
