"""How a site's formula turned variables into columns, and the change to another such coding."""

import ast
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import patsy

from molarstats.arrays import Floats
from molarstats.design.formula import patsy_internals, syntax
from molarstats.design.labels import match_labels

_CENTRING = ("center", "standardize", "scale")
_ROUNDING = 1e-10
_UNUSED = 1e-7  # the root of a level's share of the weight


@dataclass(frozen=True)
class Variable:
    """A factor of a formula.

    Attributes
    ----------
    code : str
        As it appears in the names of columns.
    levels : tuple or None
        None for `width` numbers.
    origin, unit : float
        A centred column is (x - origin) / unit.
    learned : tuple
        Knots, and whatever else was taken from the site's rows and cannot be undone.
    """

    code: str
    levels: tuple[Any, ...] | None
    width: int = 1
    origin: float = 0.0
    unit: float = 1.0
    learned: tuple[Any, ...] = ()


@dataclass(frozen=True)
class Contrast:
    """A matrix (levels, columns), and the end of each column's name."""

    rows: tuple[tuple[float, ...], ...]
    suffixes: tuple[str, ...]

    @classmethod
    def of(cls, contrast: patsy.ContrastMatrix) -> "Contrast":
        return cls(tuple(map(tuple, contrast.matrix.tolist())), tuple(contrast.column_suffixes))

    @property
    def is_full(self) -> bool:
        return len(self.suffixes) >= len(self.rows)


# The variables that are multiplied, by name; a categorical one through its contrast.
Product = tuple[tuple[str, Contrast | None], ...]
Point = Mapping[str, int]  # a level's position, or which number is 1, counting from 1


@dataclass(frozen=True)
class Coding:
    """Variables by name, without any C() or Q() around it, and the products that are columns."""

    named: tuple[tuple[str, Variable], ...]
    products: tuple[Product, ...]

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return dict(self.named)

    @cached_property
    def names(self) -> tuple[str, ...]:
        names = []
        for product in self.products:
            parts = [self._part_names(*pair) for pair in reversed(product)]
            names += [":".join(found[::-1]) or "Intercept" for found in itertools.product(*parts)]
        return tuple(names)

    def to(self, other: "Coding") -> Floats | None:
        """The matrix that takes these columns to `other`'s, if both span the same at this site.

        A sum of products is determined by its values where one product's variables vary at a time.
        """
        sets = dict.fromkeys(tuple(sorted(dict(p))) for p in self.products + other.products)
        if any(name not in self.variables for names in sets for name in names):
            return None
        points = [
            dict(zip(names, found, strict=True))
            for names in sets
            for found in itertools.product(*(self._points(name, other) for name in names))
        ]
        first = {name: self._points(name, other)[0] for name in self.variables}
        points = [first | point for point in points]
        own = self._design(points, self)
        theirs = other._design(points, self)
        change = np.linalg.lstsq(own, theirs, rcond=None)[0]
        size = np.abs(theirs).max(axis=0)
        if (np.abs(own @ change - theirs) > _ROUNDING * size).any():
            return None
        change[np.abs(change) < 1e-13 * size] = 0.0
        back = np.linalg.lstsq(theirs / np.where(size > 0, size, 1.0), own, rcond=None)[0]
        return change if np.allclose(theirs / np.where(size > 0, size, 1.0) @ back, own) else None

    def levels_in_use(self, name: str, root: Floats) -> tuple[Any, ...]:
        """The levels that have rows, going by a root of these columns; all, if it cannot tell."""
        levels = self.variables[name].levels or ()
        if len(root) >= len(self.names):
            return levels
        indicators = Contrast(tuple(map(tuple, np.eye(len(levels)))), ("",) * len(levels))
        change = self.to(Coding(self.named, (*self.products, ((name, indicators),))))
        if change is None:
            return levels
        sizes = np.linalg.norm(root @ change[:, -len(levels) :], axis=0)
        return tuple(itertools.compress(levels, sizes > _UNUSED * sizes.max())) or levels

    def _points(self, name: str, other: "Coding") -> list[int]:
        variable = self.variables[name]
        if variable.levels is None:
            return list(range(variable.width + 1))
        known = match_labels(variable.levels, other.variables[name].levels or ())
        return np.flatnonzero(known >= 0).tolist()

    def _part_names(self, name: str, contrast: Contrast | None) -> list[str]:
        code, width = self.variables[name].code, self.variables[name].width
        if contrast is not None:
            return [code + suffix for suffix in contrast.suffixes]
        return [code] if width == 1 else [f"{code}[{k}]" for k in range(width)]

    def _design(self, points: Sequence[Point], site: "Coding") -> Floats:
        """These columns at `points`, which are in the levels and the units of `site`."""
        blocks = []
        for product in self.products:
            block = np.ones((len(points), 1))
            for name, contrast in product:
                mine, theirs = self.variables[name], site.variables[name]
                if contrast is None:
                    values = np.eye(mine.width + 1)[:, 1:] * theirs.unit
                    values = (values + (theirs.origin - mine.origin)) / mine.unit
                else:
                    known = match_labels(theirs.levels or (), mine.levels or ())
                    values = np.array(contrast.rows)[known]
                part = values[[point[name] for point in points]]
                block = (part[:, :, None] * block[:, None, :]).reshape(len(points), -1)
            blocks.append(block)
        return np.hstack(blocks)


def read_coding(model: Any, names: Sequence[str]) -> Coding | None:
    """Return the coding of a statsmodels model's columns, if patsy made them."""
    data = model.data
    places = [(data, "model_spec"), (data, "design_info"), (data.orig_exog, "design_info")]
    found = (getattr(*place, None) for place in places)
    info = next((info for info in found if isinstance(info, patsy.DesignInfo)), None)
    if info is None or not info.factor_infos:
        return None
    known = {factor: _variable(details) for factor, details in info.factor_infos.items()}
    products = tuple(
        tuple(
            (known[f][0], Contrast.of(part.contrast_matrices[f]) if known[f][1].levels else None)
            for f in part.factors
        )
        for parts in info.term_codings.values()
        for part in parts
    )
    coding = Coding(tuple(sorted(dict(known.values()).items())), products)
    is_whole = len(coding.variables) == len(known) and coding.names == tuple(names)
    return coding if is_whole else None


def _variable(info: Any) -> tuple[str, Variable]:
    code = info.factor.name()
    tree = syntax.parse_expression(code)
    transforms = patsy_internals.transforms_of(info)
    learned = tuple(
        tuple(np.ravel(value).tolist())
        for transform in transforms
        for _, value in sorted(patsy_internals.state_of(transform).items())
    )
    match tree:
        case ast.Call(func=ast.Name(id="C"), args=[inner, *_]):
            tree = inner
        case ast.Call(func=ast.Name(id=call), args=[_], keywords=[]) if call in _CENTRING:
            if len(transforms) == 1 and info.num_columns == 1:
                return code, Variable(code, None, 1, *_origin_and_unit(transforms[0]))
    name = str(syntax.bare_name(tree) or ast.unparse(tree))
    if info.type == "categorical":
        return f"C({name})", Variable(code, tuple(info.categories), learned=learned)
    return f"{name}[{info.num_columns}]", Variable(code, None, info.num_columns, learned=learned)


def _origin_and_unit(transform: Any) -> tuple[float, float]:
    """Read a linear function off two values, the second far enough out to keep all digits."""
    at_zero, at_one = np.ravel(transform.transform(np.array([0.0, 1.0])))
    far = max(abs(at_zero / (at_one - at_zero)), 1e-3 / abs(at_one - at_zero))
    unit = float(far / (np.ravel(transform.transform(np.array([far])))[0] - at_zero))
    unit = 1.0 if abs(unit - 1) < 1e-12 else unit
    return float(-at_zero * unit), unit
