"""Tests of linear combinations of coefficients: shared, within a group, or between two."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import patsy

from molarstats.arrays import MOST_DF, TINY, Bools, Floats
from molarstats.deferred import sm_contrast
from molarstats.design.labels import locate
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, check_choice, count, name_some, quote, suggest, warn
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit.effects import own_covariances
from molarstats.groupfit.noise import unmoderated
from molarstats.inference.joint import LARGE_DF, JointTest, Reference, joint_test
from molarstats.inference.levels import level_row
from molarstats.inference.uncertainty import pooled_root
from molarstats.linalg.roots import column_norms, row_squares, square_root, stacked_root
from molarstats.linalg.solve import aliased_columns
from molarstats.results.postestimation.combinations import Combinations
from molarstats.results.postestimation.hypotheses import (
    Hypotheses,
    columns_by_term,
    is_confounded,
    varying_as_coded,
)
from molarstats.results.postestimation.intervals import own_df
from molarstats.results.report.tables import level_name

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

_COLUMNS = ["test", "statistic", "df_constraint", "df_num", "df_denom", "pvalue"]


@dataclass(frozen=True)
class Constraints:
    """The hypothesis that `weights` (q, d) times the coefficients equal `constants` (q,)."""

    weights: Floats
    constants: Floats

    @classmethod
    def read(cls, given: Any, estimation: Estimation) -> "Constraints":
        """From statsmodels' notation, in which the level has a name too, or from formula terms."""
        schema = estimation.schema
        terms, by_term = list(schema.terms), columns_by_term(schema)
        meanings = np.eye(len(terms))
        if named := _named_terms(given, schema):
            return cls.zero([k for term in named for k in by_term[term]], schema)
        names = given if isinstance(given, list) else [given]
        if all(isinstance(name, str) for name in names) and estimation.fits.intercept is not None:
            terms.append(level_name(terms))
            meanings = np.vstack([meanings, level_row(estimation.fits)])
        try:
            constraint = patsy.DesignInfo(terms).linear_constraint(given)
        except (patsy.PatsyError, ValueError, TypeError, IndexError) as failure:
            raise MolarError(
                f"The constraint cannot be read: {failure}\n"
                f"{suggest(given, [*terms, *by_term]).strip()} "
                f"The terms are {name_some(terms, 12)}."
            ) from failure
        if not (np.isfinite(constraint.coefs).all() and np.isfinite(constraint.constants).all()):
            raise MolarError("The constraint holds a value that is not finite. Mend it.")
        return cls(constraint.coefs @ meanings, constraint.constants[:, 0])

    @classmethod
    def read_joint(cls, given: Any, estimation: Estimation) -> "Constraints":
        """The same for one test of them all, which must not depend on the order of levels."""
        named = _named_terms(given, estimation.schema)
        if not is_confounded(estimation.schema, named):
            return cls.read(given, estimation)
        warn(
            f"The coefficients of {name_some(named)} depend on which aliased columns were "
            "dropped, so the test is that of wald_test_terms(type=3)."
        )
        hypotheses = Hypotheses(estimation)
        weights = np.vstack([hypotheses.of(term, 3) for term in named])
        return cls(weights, np.zeros(len(weights)))

    @classmethod
    def zero(cls, columns: list[int], schema: Schema) -> "Constraints":
        return cls(np.eye(len(schema.terms))[columns], np.zeros(len(columns)))

    def independent(self) -> "Constraints":
        """Leave out those that follow from the earlier ones."""
        if not self.weights.any():
            raise MolarError("The constraints involve no coefficient. Name at least one term.")
        scaled = self.weights / column_norms(self.weights).clip(TINY)
        padded = np.vstack([scaled.T, np.zeros((len(scaled),) * 2)])
        kept = ~aliased_columns(stacked_root(padded))
        solution = np.linalg.lstsq(scaled[kept], self.constants[kept], rcond=None)[0]
        slack = 1e-8 * np.abs(self.constants).max()
        if (np.abs(scaled @ solution - self.constants) > slack)[~kept].any():
            raise MolarError("The constraints contradict each other. Remove or mend one.")
        return Constraints(self.weights[kept], self.constants[kept])


@dataclass(frozen=True)
class _Tested:
    """Coefficients (d,), a root (d, any) of their covariance, and what a joint test also needs."""

    params: Floats
    root: Floats
    df_of: Callable[[Floats], Floats]
    reference: Reference
    plain_root: Floats | None = None


def _named_terms(given: Any, schema: Schema) -> list[str]:
    """The formula's terms that are `given`; none if anything else is."""
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        return []
    terms = columns_by_term(schema)
    by_factors = {_factors(term): term for term in terms}
    found = [name if name in terms else by_factors.get(_factors(name), "") for name in names]
    return found if all(found) else []


def _factors(term: str) -> frozenset[str]:
    """An interaction is the same in any order."""
    return frozenset(re.split(r":(?![^(\[]*[)\]])", term.replace(" ", "")))


def cov_params(errors: Combinations, group: Any) -> pd.DataFrame:
    schema = errors.estimation.schema
    root = _tested(errors, np.eye(len(schema.terms)), group, None, "calibrated").root
    return pd.DataFrame(root @ root.T, schema.terms, schema.terms)


def t_test(
    errors: Combinations, r_matrix: Any, group: Any, versus: Any, kind: str
) -> "ContrastResults":
    constraints = Constraints.read(r_matrix, errors.estimation)
    weights = constraints.weights
    tested = _tested(errors, weights, group, versus, kind)
    effect, error = weights @ tested.params, np.sqrt(row_squares(weights @ tested.root))
    statistic = (effect - constraints.constants) / np.maximum(error, 1e-150)
    df = tested.df_of(weights)
    if df.min() > LARGE_DF or (kind == "individual" and tested.reference == "chi2"):
        return sm_contrast.ContrastResults(
            effect=effect, statistic=statistic, sd=error, distribution="norm"
        )
    df = df if np.ptp(df) else df[0]
    return sm_contrast.ContrastResults(effect=effect, t=statistic, sd=error, df_denom=df)


def wald_test(
    errors: Combinations,
    constraints: Constraints,
    group: Any = None,
    versus: Any = None,
    kind: str = "calibrated",
) -> JointTest:
    constraints = constraints.independent()
    weights = constraints.weights
    tested = _tested(errors, weights, group, versus, kind)
    test = joint_test(
        weights @ tested.params - constraints.constants,
        weights @ tested.root,
        weights @ (errors.plain_root if tested.plain_root is None else tested.plain_root),
        lambda directions: tested.df_of(directions @ weights),
        tested.reference,
    )
    if test.rank < test.n_constraints:
        warn(
            f"The covariance of {count(test.n_constraints, 'constraint')} has rank {test.rank}, as "
            "happens with few clusters or replicates. The test uses its trace in place of its "
            "inverse. Test fewer terms at once for a sharper answer."
        )
    return test


def as_contrast(test: JointTest) -> "ContrastResults":
    if test.is_chi2:
        return sm_contrast.ContrastResults(
            statistic=test.statistic, distribution="chi2", df_denom=test.df_num, df_num=test.df_num
        )
    return sm_contrast.ContrastResults(F=test.statistic, df_num=test.df_num, df_denom=test.df_denom)


def as_row(test: JointTest) -> dict[str, Any]:
    kind = "chi2" if test.is_chi2 else "F"
    row = kind, test.statistic, test.n_constraints, float(test.df_num), test.df_denom, test.pvalue
    return dict(zip(_COLUMNS, row, strict=True))


def wald_test_terms(errors: Combinations, group: Any, kind: int | None) -> pd.DataFrame:
    schema = errors.estimation.schema
    if kind not in (None, 2, 3):
        raise MolarError(f"type={kind!r} is not known. Choose 2 or 3, or leave it out.")
    by_term = columns_by_term(schema)
    if kind and schema.encoder is None and (coded := [t for t in by_term if re.search(r"[:[]", t)]):
        raise MolarError(
            f"type= needs the formula, to know which terms {name_some(coded)} belong to, and this "
            "result has none. Fit from a formula and rows, or give wald_test the coefficients."
        )
    if kind and schema.intercept in by_term:
        del by_term[schema.intercept]
    coded = varying_as_coded(errors.estimation)
    if kind and coded:
        warn(
            f"These tests can change with the order of the levels in {name_some(coded)}, since the "
            "fit lets each of those contrasts vary between groups by itself. For tests that do "
            "not, use fit('mixed', variation='full'), or keep the factor out of varying=."
        )
    hypotheses = Hypotheses(errors.estimation)
    rows, notes = [], []
    for term, columns in by_term.items():
        used = kind or (3 if is_confounded(schema, [term]) else None)
        weights = hypotheses.of(term, used) if used else np.eye(len(schema.terms))[columns]
        rows.append(as_row(wald_test(errors, Constraints(weights, np.zeros(len(weights))), group)))
        place = hypotheses.held_at(term, used) if schema.encoder else ""
        remarks = ["type 3, for aliasing"] * (used != kind) + [place] * bool(place)
        remarks += ["can change with the order of levels"] * (term in coded and not kind)
        notes.append("; ".join(remarks))
    table = pd.DataFrame(rows, pd.Index(list(by_term), name="term"), _COLUMNS)
    return table.assign(note=notes) if any(notes) else table


def _tested(errors: Combinations, weights: Floats, group: Any, versus: Any, kind: str) -> _Tested:
    check_choice("kind", kind, ("calibrated", "individual"))
    estimation = errors.estimation
    if group is None and (versus is not None or kind == "individual"):
        raise MolarError("Say which group with group=; without it the shared vector is tested.")
    labels, fusion = estimation.schema.labels, estimation.fusion
    members = [locate(label, labels, "group") for label in (group, versus) if label is not None]
    if len(set(members)) < len(members):
        raise MolarError(f"group and versus are both {quote(group)}. Name two different groups.")
    signs, used = np.array([1.0, -1.0][: len(members)]), np.asarray(weights.any(axis=0))
    if kind == "individual":
        return _own(errors, members, signs, used)
    uncertainty, reference = estimation.uncertainty, errors.reference(not members)
    if not members:
        # If only levels vary, `errors.plain_root` is the covariance itself, and would leave the
        # directions whose degrees of freedom are combined to rounding.
        root = (fusion.quadratic or estimation.fits.quadratic).root
        plain = pooled_root(root, np.ones(len(root))) if reference == "F" else None
        return _Tested(fusion.shared, uncertainty.shared_root, errors.shared_df, reference, plain)
    df = _smallest(uncertainty.cell_df[members])
    return _Tested(signs @ fusion.params[members], errors.group_root(members), df, reference)


def _own(errors: Combinations, members: list[int], signs: Floats, used: Bools) -> _Tested:
    estimation = errors.estimation
    fits, schema = estimation.fits, estimation.schema
    for member in members:
        if (lacking := used & np.isnan(estimation.own_errors[member])).any():
            raise MolarError(
                f"Group {quote(schema.labels[member])} cannot estimate "
                f"{name_some(schema.terms[lacking])} alone. Use kind='calibrated'."
            )
    df = own_df(estimation)[members]
    reference: Reference = "Hotelling" if fits.is_design_based else "F"
    if fits.has_likelihood and fits.noise_df is not None:
        df, reference = fits.noise_df[members, None].clip(1.0), "chi2"
    if fits.noise is None:
        roots = list(map(square_root, own_covariances(fits, unmoderated(fits))[members]))
    else:  # as estimated, even if singular
        roots = [fits.inverse[member] @ square_root(fits.noise[member]) for member in members]
    roots.append(estimation.offset_root * signs.sum())
    plain = np.hstack(list(fits.working.inverse[members]))
    return _Tested(
        signs @ fits.solution[members], np.hstack(roots), _smallest(df), reference, plain
    )


def _smallest(df: Floats) -> Callable[[Floats], Floats]:
    """Give each combination the fewest of these `df` (groups, d) among the terms that it uses."""
    of_terms = df.min(axis=0).clip(None, MOST_DF)
    return lambda weights: np.where(weights != 0, of_terms, MOST_DF).min(axis=1)
