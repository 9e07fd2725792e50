"""An Estimation in a file. The fields of its dataclasses are the keys of the format."""

import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, get_args, get_origin, get_type_hints

from molarstats.estimation.options import Options
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.base import Fusion
from molarstats.groupfit.fits import GroupFits
from molarstats.storage import archive, pickles
from molarstats.storage.coherence import check_estimation, check_method
from molarstats.storage.migration import migrated
from molarstats.storage.schemas import SchemaReader, pack_schema


def save(estimation: Estimation, path: str | os.PathLike[str]) -> None:
    settings = replace(estimation.options.settings, progress=None, memory_limit=None)
    content = {
        "schema": pack_schema(estimation.schema),
        "options": pack(replace(estimation.options, settings=settings)),
        "fits": pack(estimation.jackknifed),
        "fusion": pack(estimation.fusion),
    }
    archive.write(path, "results", content)


def load(
    path: str | os.PathLike[str], trust: bool, functions: Mapping[str, Any]
) -> tuple[Estimation, str | None]:
    """Return a file's estimation, and for a pickle the name of the class that held it."""
    if is_pickle := pickles.is_pickle(path):
        source = pickles.read(path, "results", trust, functions)
    else:
        source = archive.read(path, "results")
    with source as (content, version):
        estimation = Estimation(
            SchemaReader(trust, functions).schema(content["schema"]),
            unpack(Options, content["options"]),
            unpack(GroupFits, content["fits"]),
            unpack(Fusion, content["fusion"]),
        )
        check_estimation(estimation)
        estimation = migrated(estimation, version)
        check_method(estimation)
        if is_pickle:
            return pickles.with_rows(estimation, content["design"]), content["class"]
    return estimation, None


def pack(value: Any) -> Any:
    """Turn nested dataclasses into dicts, without copying their arrays."""
    if isinstance(value, dict):
        return {key: pack(member) for key, member in value.items()}
    if not is_dataclass(value):
        return value
    return {field.name: pack(getattr(value, field.name)) for field in fields(value)}


def unpack(kind: Any, packed: dict[str, Any]) -> Any:
    """Invert `pack`. The annotations of `kind` say which fields are dataclasses themselves."""
    nested = {}
    for name, hint in get_type_hints(kind).items():
        inner = next(filter(is_dataclass, (hint, *get_args(hint))), None)
        if inner is None or (stored := packed.get(name)) is None:
            continue
        if get_origin(hint) is dict:
            nested[name] = {key: unpack(inner, member) for key, member in stored.items()}
        else:
            nested[name] = unpack(inner, stored)
    return kind(**packed | nested)
