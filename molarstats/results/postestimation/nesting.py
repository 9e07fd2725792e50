"""Whether two fits are of the same rows, and the constraints that turn one into the other."""

import numpy as np

from molarstats.arrays import TINY, Bools, Floats
from molarstats.design.rows import GroupedRows
from molarstats.errors import MolarError, name_some, quote
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit import families
from molarstats.linalg.roots import column_norms, row_squares, stacked_root
from molarstats.results.postestimation.contrasts import Constraints

_ROUNDING = 1e-7  # relative; of sums over rows that were taken in another order or basis
_SHIFTS = ("offset", "exposure")


def check_same_rows(first: Estimation, second: Estimation) -> None:
    """Compare all that both fits know of their rows."""
    names = first.schema.response_name, second.schema.response_name
    if names[0] != names[1]:
        raise MolarError(
            f"The fits have different responses, {quote(names[0])} and {quote(names[1])}, so their "
            "likelihoods cannot be compared. Use one response."
        )
    if difference := _difference(first, second):
        raise MolarError(
            f"The fits are not of the same rows: {difference}. A column with missing values drops "
            "rows from one model only; fit both to the same data, with the same groups and "
            "weights, and use subset= to keep the rows that both can use."
        )


def _difference(first: Estimation, second: Estimation) -> str | None:
    one, other = first.fits, second.fits
    if one.sizes.sum() != other.sizes.sum():
        return f"one has {one.sizes.sum():,} and the other {other.sizes.sum():,}"
    if list(first.schema.labels) != list(second.schema.labels) or (one.sizes != other.sizes).any():
        return "their groups differ"
    if _differ(one.weight_sums, other.weight_sums) or _differ(one.nobs, other.nobs):
        return "their weights differ"
    if first.design is not None and second.design is not None:
        if _differ(_moments(first.design.rows), _moments(second.design.rows)):
            return "their responses differ"
    elif any(each.fusion.joint or each.fusion.rho for each in (first, second)):
        return None  # their own fits are of rows made independent, which differ
    elif families.is_linear(first.schema.family):
        totals = [fits.deviance + row_squares(fits.target) for fits in (one, other)]
        if _shifts(first) == _shifts(second) and _differ(*totals):
            return "their responses or offsets differ"
    elif _shape(first) == _shape(second):
        assert one.constants is not None and other.constants is not None
        if _differ(one.constants, other.constants):
            return "their responses differ"
    if one.intercept is not None and other.intercept is not None:
        common = first.schema.terms.intersection(second.schema.terms)
        here, there = (e.schema.terms.get_indexer(common) for e in (first, second))
        sizes = column_norms(one.root.reshape(-1, one.n_terms))
        sizes = sizes[here] / sizes[one.intercept] + np.abs(one.center[here])
        if (moved := np.abs(one.center[here] - other.center[there]) > _ROUNDING * sizes).any():
            return f"the values of {name_some(common[moved])} differ"
    return None


def _differ(one: Floats, other: Floats) -> bool:
    return not np.allclose(one, other, rtol=_ROUNDING, atol=1e-12 * np.abs(one).max())


def _moments(rows: GroupedRows) -> Floats:
    weights = 1.0 if rows.weights is None else rows.weights
    return rows.sum(weights * np.stack([np.abs(rows.endog), rows.endog.clip(0), rows.endog**2]))


def _shifts(estimation: Estimation) -> dict[str, str | None]:
    return {k: name for k, name in estimation.schema.row_arguments.items() if k in _SHIFTS}


def _shape(estimation: Estimation) -> tuple[type, float | None]:
    return type(estimation.schema.family), getattr(estimation.schema.family, "alpha", None)


def restriction(small: Estimation, large: Estimation) -> tuple[Constraints, Floats]:
    """What `small` says of the coefficients of `large`; and its columns (d, k) made of those."""
    positions, n_terms = large.schema.terms.get_indexer(small.schema.terms), large.fits.n_terms
    rows = _aligned_rows(small, large)
    if rows is not None:
        return _from_rows(small, *rows)
    if (positions < 0).any() or _shifts(small) != _shifts(large):
        lacking = small.schema.terms[positions < 0]
        what = f"has no {name_some(lacking)}" if len(lacking) else "has another offset"
        raise MolarError(
            f"The larger model {what}. To see if it holds the smaller all the same, anova needs "
            "the rows of both, in one order. Refit on them, or compare aic."
        )
    added = sorted(set(range(n_terms)) - set(positions))
    return Constraints.zero(added, large.schema), np.eye(n_terms)[:, positions]


def _aligned_rows(small: Estimation, large: Estimation) -> tuple[GroupedRows, GroupedRows] | None:
    if small.design is None or large.design is None:
        return None
    pair = small.design.rows, large.design.rows
    return pair if np.array_equal(pair[0].endog, pair[1].endog) else None


def _from_rows(
    small: Estimation, inner: GroupedRows, outer: GroupedRows
) -> tuple[Constraints, Floats]:
    """Regress the smaller model's columns, and any further offset, on the larger's."""
    zeros, n_terms = np.zeros(len(inner.endog)), len(outer.exog)
    own, other = [zeros if rows.offset is None else rows.offset for rows in (inner, outer)]
    shift = np.where(np.isclose(own, other, rtol=1e-12, atol=0), 0.0, own - other)
    root = stacked_root(np.vstack([outer.exog, inner.exog, shift]).T)
    sizes = column_norms(root).clip(TINY)
    root = root / sizes
    outside: Bools = column_norms(root[n_terms:, n_terms:]) > _ROUNDING
    if outside.any():
        lacking = np.append(small.schema.terms, "its offset")[outside]
        raise MolarError(
            f"The models are not nested: the larger cannot make {name_some(lacking)} of the "
            "smaller. Compare their aic, or use compare."
        )
    made = np.linalg.solve(root[:n_terms, :n_terms], root[:n_terms, n_terms:])
    made[np.abs(made) < _ROUNDING] = 0.0
    weights = np.linalg.svd(made[:, :-1])[0][:, len(inner.exog) :].T
    constants = weights @ made[:, -1] * sizes[-1]
    return Constraints(weights * sizes[:n_terms], constants), made[:, :-1]
