"""A Schema as plain data: the family, the formula's coding, and the labels."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from molarstats.design.formula import syntax
from molarstats.design.formula.encoder import Block, Encoder
from molarstats.design.formula.expressions import Expression
from molarstats.design.formula.factors import Factor
from molarstats.design.groupings import Grouping
from molarstats.design.response import Response
from molarstats.design.schema import Schema
from molarstats.design.serial import Serial
from molarstats.errors import MolarError, name_some, quote
from molarstats.storage import values
from molarstats.storage.coherence import check_encoder
from molarstats.storage.families import pack_family, unpack_family
from molarstats.storage.safety import NUMPY_FUNCTIONS, PATSY_NAMES, SafetyCheck

# What a file can refer to by its source and name.
_KNOWN: dict[tuple[str, str | None], Any] = {("numpy", None): np}
_KNOWN |= {("numpy", name): getattr(np, name) for name in sorted(NUMPY_FUNCTIONS)}
_KNOWN |= {("patsy", name): getattr(patsy.builtins, name) for name in sorted(PATSY_NAMES)}


def pack_schema(schema: Schema) -> dict[str, Any]:
    packed = {field.name: getattr(schema, field.name) for field in fields(schema)}
    packed["family"] = pack_family(schema.family)
    packed["encoder"] = pack_encoder(schema.encoder)
    packed["response"] = schema.response and [_pack_factor(f) for f in schema.response.factors]
    packed["groupings"] = [_pack_grouping(grouping) for grouping in schema.groupings]
    packed["ar1"] = schema.ar1 and vars(schema.ar1)
    return packed


def _pack_grouping(grouping: Grouping) -> dict[str, Any]:
    return vars(grouping) | {"encoders": [pack_encoder(encoder) for encoder in grouping.encoders]}


def pack_encoder(encoder: Encoder | None) -> dict[str, Any] | None:
    if encoder is None:
        return None
    factors = [_pack_factor(factor) for factor in encoder.factors]
    return vars(encoder) | {"factors": factors, "blocks": [vars(b) for b in encoder.blocks]}


def _pack_factor(factor: Factor) -> dict[str, Any]:
    expression = factor.expression
    return {
        "code": expression.code,
        "columns": expression.columns,
        "names": {name: _pack_name(value) for name, value in expression.namespace.items()},
        "learned": expression.learned,
        **_pack_memory(expression),
        "levels": factor.levels,
        "width": factor.width,
    }


def _pack_memory(expression: Expression) -> dict[str, Any]:
    """The training values of an expression's summaries. Without them, new rows get a warning."""
    remembered = expression.remembered and {
        place: _pack_summary(value) for place, value in expression.remembered.items()
    }
    try:
        values.encode(remembered, [])
    except MolarError:
        return {"remembered": {}, "reads_other_rows": True}
    return {"remembered": remembered, "reads_other_rows": expression.reads_other_rows}


def _pack_summary(value: Any) -> list[Any]:
    if isinstance(value, pd.Series):
        return ["series", [pd.Index(value), value.index]]
    is_times = isinstance(value, np.ndarray) and value.dtype.kind in "mM"
    if is_times or isinstance(value, pd.api.extensions.ExtensionArray):
        return ["value", pd.Index(value)]
    return ["value", value]


def _unpack_summary(kind: str, payload: Any) -> Any:
    return pd.Series(*payload) if kind == "series" else payload


def _pack_name(value: Any) -> list[Any]:
    """Say what a name of the caller's stands for: something known, plain data, or their own."""
    for name, known in _KNOWN.items():
        if value is known:
            return list(name)
    try:
        values.encode(value, [])
    except MolarError:
        return ["caller", None]
    return ["value", value]


@dataclass(frozen=True)
class SchemaReader:
    """Rebuilds formulas, checking each expression before anything can evaluate it."""

    trust: bool
    functions: Mapping[str, Any]

    def __post_init__(self) -> None:
        if self.functions and self.trust is not True:
            raise MolarError(
                "functions= lets the file's formula call them, so it needs trust=True."
            )

    def schema(self, packed: dict[str, Any]) -> Schema:
        response = packed["response"] and Response(tuple(map(self._factor, packed["response"])))
        family = unpack_family(packed["family"])
        encoder = self.encoder(packed["encoder"])
        schema = replace(Schema(**packed), family=family, encoder=encoder, response=response)
        groupings = tuple(map(self._grouping, packed.get("groupings", ())))
        ar1 = None if packed.get("ar1") is None else Serial(**packed["ar1"])
        schema = replace(schema, groupings=groupings, ar1=ar1)
        _check_null_directions(schema)
        _check_groupings(schema)
        return schema

    def _grouping(self, packed: dict[str, Any]) -> Grouping:
        encoders: Any = tuple(map(self.encoder, packed["encoders"]))
        return replace(Grouping(**packed), encoders=encoders)

    def encoder(self, packed: dict[str, Any] | None) -> Encoder | None:
        if packed is None:
            return None
        factors = tuple(map(self._factor, packed["factors"]))
        blocks = tuple(map(_block, packed["blocks"]))
        return Encoder(factors, blocks, packed["column_names"], packed["numeric_columns"])

    def _factor(self, packed: dict[str, Any]) -> Factor:
        code = packed["code"]
        names = packed["names"]
        namespace = {name: _known(*what) for name, what in names.items() if what[0] != "caller"}
        lacking = [name for name in names if name not in namespace and name not in self.functions]
        if self.trust is not True:
            _check_safe(code, packed["columns"], namespace, lacking)
        if lacking:
            raise MolarError(
                f"The stored formula uses {name_some(lacking)}, which a file cannot hold. "
                f"Pass it as functions={{{lacking[0]!r}: ...}}."
            )
        namespace |= {name: self.functions[name] for name in names if name in self.functions}
        expression = Expression(code, packed["columns"], namespace)
        remembered = packed.get("remembered")
        expression.restore(
            packed["learned"],
            remembered and {place: _unpack_summary(*what) for place, what in remembered.items()},
            bool(packed.get("reads_other_rows")),
        )
        return Factor(expression, packed["levels"], packed["width"])


def _check_safe(code: str, columns: list[Any], known: dict[str, Any], lacking: list[str]) -> None:
    tree = syntax.parse_expression(code)
    unsafe = SafetyCheck(columns, known).first_unsafe(tree)
    if unsafe or lacking:
        part = ast.get_source_segment(code.strip(), unsafe or tree)
        functions = f", functions={{{lacking[0]!r}: ...}}" if lacking else ""
        raise MolarError(
            f"The stored formula contains {quote(part)}, which is not on the list of safe "
            "operations. A formula is code: if you trust whoever made this file, load it "
            f"with trust=True{functions}."
        )


def _block(packed: dict[str, Any]) -> Block:
    contrasts = tuple(c if c is None else c.astype(float, copy=False) for c in packed["contrasts"])
    return replace(Block(**packed), contrasts=contrasts)


def _check_null_directions(schema: Schema) -> None:
    directions, slack = schema.null_directions, schema.null_slack
    if directions is None and slack is None:
        return
    shape = (len(schema.columns), len(schema.aliased) or np.asarray(directions).shape[-1])
    if any(not isinstance(x, np.ndarray) or x.shape != shape for x in (directions, slack)):
        raise ValueError("its record of aliased terms does not match its columns")


def _check_groupings(schema: Schema) -> None:
    """Check the groupings, and the record of ar1, which names one of them."""
    names = [schema.main_name, *(grouping.name for grouping in schema.further)]
    if len(set(names)) < len(names) or len(schema.groupings) > len(names):
        raise ValueError("its groupings repeat")
    for grouping in schema.groupings:
        for encoder in grouping.encoders:
            check_encoder(encoder)
        columns = grouping.group_columns
        labels = grouping.labels
        rebuilt = Grouping.of(columns, grouping.encoders, grouping.is_main)
        holds = (
            isinstance(columns, tuple) and all(isinstance(name, str | int) for name in columns),
            (grouping.name, grouping.columns) == (rebuilt.name, rebuilt.columns),
            grouping.blocks == rebuilt.blocks and all(type(k) is int for k in grouping.blocks),
            isinstance(labels, pd.Index) and labels.is_unique and labels.nlevels == len(columns),
            grouping.is_main is (columns == schema.group_columns),
            not grouping.is_main or labels.equals(schema.labels),
            isinstance(grouping.contains_main, bool) and isinstance(grouping.nested_in, tuple),
            set(grouping.nested_in) <= set(names) - {grouping.name},
        )
        if not all(holds):
            raise ValueError(f"its grouping {rebuilt.name!r} does not match its formula and labels")
    if (ar1 := schema.ar1) is None:
        return
    kinds = ((ar1.column, str | int), (ar1.unit, str), (ar1.is_whole, bool))
    if ar1.series not in names or not all(isinstance(value, kind) for value, kind in kinds):
        raise ValueError("its record of ar1 does not match its groupings")


def _known(source: str, payload: Any) -> Any:
    if source == "value":
        return payload
    if (source, payload) not in _KNOWN:
        raise ValueError(f"{payload} is not an allowed function")
    return _KNOWN[source, payload]
