"""Fit columns that span a constant, such as a full set of dummies, as if one were an intercept.

If X c = 1, let T be the identity with c in place of one of its columns. Then X T has an intercept
there, and the user's coefficients are T times its own. For dummies this is treatment coding.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.fusion import random_effects
from molarstats.fusion.base import Settings
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.hierarchy.groups import Groups
from molarstats.inference.uncertainty import Uncertainty
from molarstats.linalg.roots import row_squares, stacked_root
from molarstats.linalg.solve import estimable_columns, solve_roots


def with_constant(fits: GroupFits, source: Any, dummies: Bools | None = None) -> GroupFits:
    """Look for c by regressing ones on the columns. Without rows, `dummies` (d,) may be c."""
    if fits.intercept is not None or fits.constant is not None:
        return fits
    if hasattr(source, "summed"):
        root = stacked_root(np.array(source.summed(_root)[0]))
    elif hasattr(source, "rows"):
        root = _root(source.rows)[0][0]
    else:  # true dummies are orthogonal, unlike a matrix's columns of like names
        own = fits.working.root
        is_orthogonal = np.isclose(np.sum((own @ dummies) ** 2), np.sum(own**2 * dummies), atol=0)
        root = stacked_root(np.dstack([own, own @ dummies * is_orthogonal]))
    ones = root[:, -1]
    found = solve_roots(root[None])
    rounding = 1e-14 * (ones @ ones)  # more than shares in single precision leave
    needed = np.flatnonzero(found.params[0] ** 2 > rounding * row_squares(found.inverse[0]))
    if found.residual[0] >= rounding:
        return fits
    constant = np.zeros(fits.n_terms)
    constant[needed] = np.linalg.lstsq(root[:, needed], ones, rcond=None)[0]
    return replace(fits, constant=constant, center=ones @ root[:, :-1] / (ones @ ones))


def _root(rows: Any) -> tuple[list[Floats]]:
    """That of the columns and ones, in a list so that adding those of partitions joins them."""
    table = np.vstack([rows.exog, np.ones(len(rows.endog))])
    return ([stacked_root((table if rows.weights is None else table * np.sqrt(rows.weights)).T)],)


def recoded(fits: GroupFits, varying: Bools | None) -> tuple[GroupFits, Floats]:
    """The fits of X T, and T. Of the columns in c, the first not named in `varying` gives way."""
    assert fits.constant is not None
    place = int(np.argmax((fits.constant != 0) * (1 if varying is None else 2 - varying)))
    is_level = np.arange(fits.n_terms) == place
    change = np.where(is_level, fits.constant[:, None], np.eye(fits.n_terms))
    fits = changed(fits, np.linalg.inv(change))
    fits = replace(fits, intercept=place, center=fits.center * ~is_level, constant=None)
    return replace(fits, estimable=estimable_columns(fits.root)), change


def changed(record: Any, change: Floats) -> Any:
    """A part of a fit, for `change` (d, d) times its coefficients. What is by cell stays."""
    if hasattr(record, "to_params"):  # a grouping's effects keep their own columns
        return replace(record, to_params=change @ record.to_params)
    if hasattr(record, "basis"):  # the rest of it is in working coordinates
        return replace(record, basis=change @ record.basis)
    rules = {
        ("params",): lambda rows: rows @ change.T,
        ("shared", "inverse", "shared_root", "prior_root", "added_root", "cross_root"): (
            lambda columns: change @ columns
        ),
        ("root", "working_root", "tilt"): lambda rows: rows @ np.linalg.inv(change),
        ("quadratic", "covariance", "normal", "joint", "cells", "held"): (
            lambda part: changed(part, change)
        ),
        ("terms",): lambda terms: {k: changed(term, change) for k, term in terms.items()},
    }
    given = {name: value for name, value in vars(record).items() if value is not None}
    new = {name: rules[names](given[name]) for names in rules for name in names if name in given}
    return replace(record, **new)


def changed_errors(found: Uncertainty, change: Floats) -> Uncertainty:
    """A cell has the fewest degrees of freedom of those that it sums."""
    df = np.column_stack([found.cell_df[:, row != 0].min(axis=1) for row in change])
    return replace(
        changed(found, change), own_df=df, df=lambda contrasts: found.df(contrasts @ change)
    )


def first_groups(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Groups:
    """The groups with one dispersion. Their basis is for the user's columns, even under T."""
    if fits.constant is None:
        return random_effects.first_groups(fits, settings, relinearize, is_single=True)[0]
    inner, change = recoded(fits, settings.varying)
    groups = first_groups(inner, settings, None)
    return replace(
        groups, coordinates=changed(groups.coordinates, change), quadratic=fits.quadratic
    )
