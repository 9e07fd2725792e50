"""Each grouping's random effects: their covariance, estimates and intervals."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.errors import MolarError, name_some, quote, suggest
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.random_effects import deviation_root, reported_rows, standard_deviations
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.joint.model import FittedTerm
from molarstats.inference.components import deviation_limits, variance_limits
from molarstats.inference.linear import Linear
from molarstats.linalg.roots import row_squares, square_root
from molarstats.results.postestimation.intervals import check_alpha, t_limits


@dataclass(frozen=True)
class Further:
    """Effects that `params` does not hold: their `covariance` (q, q), `modes` (L, q), and rows."""

    name: str
    codes: Ints
    columns: Floats
    covariance: Floats
    modes: Floats


def fitted_terms(estimation: Estimation) -> list[FittedTerm]:
    joint = estimation.fusion.joint
    return [] if joint is None else list(joint.terms.values())


def further_terms(estimation: Estimation) -> list[Further]:
    """For the fitted rows, in the design's order."""
    rows = estimation.rows("Further groupings").rows
    found = []
    for term in fitted_terms(estimation):
        if term.grouping is not None and term.is_further.any():
            part = term.of(rows.repeat(rows.groups), rows.exog, rows.effects)
            basis = term.basis[term.is_further]
            name = estimation.schema.groupings[term.grouping].name
            fitted = basis @ term.covariance @ basis.T, term.modes @ basis.T
            found.append(Further(name, part.codes, part.columns[term.is_further], *fitted))
    return found


def locate(estimation: Estimation, grouping: str | None) -> FittedTerm | None:
    """A further grouping's term; None for the main grouping."""
    schema = estimation.schema
    named = {
        frozenset(map(str, schema.groupings[term.grouping].group_columns)): term
        for term in fitted_terms(estimation)
        if term.grouping is not None and not term.is_main
    }
    wanted = frozenset(
        schema.main_name.split(":")
        if grouping is None
        else str(grouping).replace("/", ":").split(":")
    )
    if wanted in named:
        return named[wanted]
    if wanted != frozenset(schema.main_name.split(":")):
        known = [schema.main_name, *(each.name for each in schema.further)]
        raise MolarError(
            f"grouping={quote(grouping)} is not one of the model's.{suggest(str(grouping), known)} "
            f"They are {name_some(known, 12)}."
        )
    if estimation.fusion.normal is None:
        raise MolarError(
            f"method={estimation.options.method!r} has no random effects, so no variance "
            "components. Use the default method, 'adaptive' or 'mixed', or heterogeneity_test()."
        )
    return None


def variance_components(estimation: Estimation, alpha: float, grouping: str | None) -> pd.DataFrame:
    check_alpha(alpha)
    if (term := locate(estimation, grouping)) is not None:
        names = _columns(estimation, term)
        return _components(_with_limits(term, alpha), names, names == "Intercept")
    fits = estimation.fits
    assert estimation.fusion.normal is not None
    inner = estimation.with_intercept[0]
    rows = reported_rows(fits, estimation.fusion.normal.basis)
    with np.errstate(all="ignore"):
        limits = deviation_limits(Linear.of(inner.fits, inner.fusion), rows, alpha)
    table = np.vstack([standard_deviations(fits, estimation.fusion.normal), limits])
    names = estimation.schema.terms
    level = np.zeros((3, 0))
    if inner is not estimation:  # the columns span a constant, which is the level
        alone = replace(inner, fusion=replace(inner.fusion, joint=None))
        level = variance_components(alone, alpha, None).fillna(0).to_numpy()[:1].T
    for term in (each for each in fitted_terms(estimation) if each.is_main):
        found = _with_limits(term, alpha)  # these count the further variances as estimated
        shared, further, last = np.split(found, np.cumsum([fits.n_terms, term.is_further.sum()]), 1)
        table[:, : fits.n_terms] = np.where(shared[0] > 0, shared, table[:, : fits.n_terms])
        if level.size:
            level = np.where(last[0] > 0, last, level)
        if term.grouping is not None:
            is_used = np.asarray(term.basis.any(axis=1))[term.is_further]
            table = np.hstack([table, further[:, is_used]])
            names = names.append(_columns(estimation, term)[term.is_further][is_used])
    if level.size:
        table = np.hstack([level, table])
        return _components(table, names.insert(0, "Intercept"), np.arange(len(names) + 1) == 0)
    return _components(table, names, np.arange(len(names)) == fits.intercept)


def _with_limits(term: FittedTerm, alpha: float) -> Floats:
    """The standard deviations that a term reports, and their limits: (3, k)."""
    variances = np.einsum("ki,ij,kj->k", term.reported, term.covariance, term.reported).clip(0)
    return np.sqrt([variances, *variance_limits(variances, term.errors, term.n_effective, alpha)])


def _components(table: Floats, terms: pd.Index, level: np.ndarray) -> pd.DataFrame:
    names = [f"{name} (term)" if name == "level" and level.any() else name for name in terms]
    index = pd.Index(np.where(level, "level", np.array(names, dtype=object)), name="term")
    columns = {"sd": table[0], "lower": table[:2].min(axis=0), "upper": table[::2].max(axis=0)}
    frame = pd.DataFrame(columns, index)
    frame.loc[columns["upper"] == 0, ["lower", "upper"]] = np.nan  # nothing was estimated
    return frame.iloc[np.argsort(~level, kind="stable")]


def further_variance(estimation: Estimation) -> float:
    """What further groupings add to a row's variance, on average: columns are orthonormal."""
    return float(sum(np.trace(t.covariance) for t in fitted_terms(estimation) if not t.is_main))


def cov_re(estimation: Estimation, grouping: str | None) -> pd.DataFrame:
    term = locate(estimation, grouping)
    if term is not None or (term := _typed_main(estimation)) is not None:
        names = _columns(estimation, term)
        return pd.DataFrame(term.basis @ term.covariance @ term.basis.T, names, names)
    varying = _varying(estimation)
    root = deviation_root(estimation.fits, estimation.fusion)[varying]
    names = estimation.schema.terms[varying]
    table = pd.DataFrame(root @ root.T, names, names)
    for extra in _main_extras(estimation):
        kept = _columns(estimation, extra)[extra.basis.any(axis=1)]
        table = table.reindex(index=[*names, *kept], columns=[*names, *kept], fill_value=0.0)
        basis = extra.basis[extra.basis.any(axis=1)]
        table.loc[kept, kept] = basis @ extra.covariance @ basis.T
    return table


def random_effects(estimation: Estimation, grouping: str | None, alpha: float) -> pd.DataFrame:
    term = locate(estimation, grouping)
    if term is not None or (term := _typed_main(estimation)) is not None:
        parts = [_of_term(estimation, term)]
    else:
        parts = [
            _of_groups(estimation),
            *(_of_term(estimation, extra) for extra in _main_extras(estimation)),
        ]
    names = [name for part in parts for name in part[0]]
    estimate, variance, df = (np.hstack([part[k] for part in parts]).ravel() for k in (1, 2, 3))
    labels = estimation.schema.labels
    if term is not None and term.grouping is not None and not term.is_main:
        labels = estimation.schema.groupings[term.grouping].labels
    error = np.sqrt(variance.clip(0))
    lower, upper = t_limits(estimate, error, df, alpha)
    index = pd.MultiIndex.from_product([labels.to_flat_index(), names], names=["label", "term"])
    return pd.DataFrame(
        {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}, index
    )


def _of_groups(estimation: Estimation) -> tuple[pd.Index, Floats, Floats, Floats]:
    """`params` less the shared vector, whose error is (loading - I) shared error + own error."""
    varying = _varying(estimation)
    uncertainty = estimation.uncertainty
    cells = uncertainty.cells
    through = (cells.loading - np.eye(len(varying))[cells.terms]) @ square_root(cells.shared)
    variance = cells.diagonals(through @ through.swapaxes(1, 2) + cells.own)
    deviations = estimation.fusion.params - estimation.fusion.shared
    found = deviations[:, varying], variance[:, varying], uncertainty.cell_df[:, varying]
    return estimation.schema.terms[varying], *found


def _of_term(estimation: Estimation, term: FittedTerm) -> tuple[pd.Index, Floats, Floats, Floats]:
    joint = estimation.fusion.joint
    assert joint is not None
    kept = term.basis.any(axis=1)
    basis = term.basis[kept]
    position = next(k for k, each in joint.terms.items() if each is term)
    names = joint.names(position, np.arange(term.n_levels))
    own = joint.covariances(names[:, :, None], names[:, None, :])
    variance = np.einsum("ki,lij,kj->lk", basis, own, basis) + row_squares(basis @ term.through)
    variance *= np.einsum("ki,ij,kj->k", basis, term.covariance, basis) > 0
    df = np.full(variance.shape, max(term.n_levels - 1.0, 1.0))
    return _columns(estimation, term)[kept], term.modes @ basis.T, variance, df


def _columns(estimation: Estimation, term: FittedTerm) -> pd.Index:
    assert term.grouping is not None
    return pd.Index(estimation.schema.groupings[term.grouping].columns)


def _typed_main(estimation: Estimation) -> FittedTerm | None:
    """The main grouping's term, if it was fitted on its bars' columns."""
    return next(
        (t for t in fitted_terms(estimation)[:1] if t.is_main and t.grouping is not None), None
    )


def _main_extras(estimation: Estimation) -> list[FittedTerm]:
    """The main grouping's slopes that have no shared term, beside those that `params` holds."""
    return [term for term in fitted_terms(estimation)[1:] if term.is_main]


def _varying(estimation: Estimation) -> np.ndarray:
    """The terms (d,) in which the main groups may differ."""
    effects = estimation.fusion.normal
    assert effects is not None
    return np.asarray(
        effects.basis[:, effects.varying].any(axis=1)
        & (effects.varying | is_level(estimation.fits))
    )
