"""Add main groups to a fit of several groupings, holding all that the old rows gave."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from molarstats.arrays import Floats, Ints
from molarstats.design.rows import EffectRows, GroupedRows
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.estimation.joint.conditional import conditional_fits
from molarstats.estimation.joint.maximum import Nuisance, Problem
from molarstats.estimation.joint.record import posterior_entries
from molarstats.estimation.pipeline import Estimation
from molarstats.estimation.transfer import merged_labels, options_for_new, with_new_fits
from molarstats.fusion.molar.estimator import FINE
from molarstats.groupfit.source import MemorySource
from molarstats.hierarchy.joint.marginal import JointMarginal
from molarstats.hierarchy.joint.model import FittedTerm, JointFit, key
from molarstats.hierarchy.marginal import Objective


def add_joint_groups(old: Estimation, design: GroupedDesign, scale: Any) -> Estimation:
    """Levels that the fit has seen keep their modes. New ones are fitted with the new groups."""
    joint = old.fusion.joint
    assert joint is not None
    schema = design.schema
    n_groups = len(schema.labels)
    options = options_for_new(old, schema.labels, scale)
    source = MemorySource(_of_new_levels(old, design.rows), n_groups, old.schema.family)
    problem = Problem(schema, source, options, old.fits)
    counts = [_n_new_levels(term, schema) for term in joint.terms.values()]
    pairs = zip(joint.terms.values(), counts, strict=True)
    terms = [replace(term, n_levels=max(count, 1)) for term, count in pairs]
    model = problem.model(list(terms), reml=False)
    typical = np.full(n_groups, np.median(old.noise.dispersion))
    dispersion = options.scale if isinstance(options.scale, np.ndarray) else typical
    held = replace(
        model.design, basis=joint.shared_root, start=old.fusion.shared, dispersion=dispersion
    )
    model = replace(model, design=held, objective=Objective(False), is_held=True)
    covariance = linalg.block_diag(*(term.covariance for term in terms))
    maximum = problem.maximize(model, FINE, covariance, Nuisance(old.schema.family, old.fusion.rho))
    conditional = conditional_fits(problem, maximum)
    fits = conditional.jackknifed()
    if fits.is_discrete and options.scale is None:
        fits = fits.with_known_dispersion(1.0)
    found = with_new_fits(old, schema, options, fits, None)

    order = merged_labels(old.schema.labels, schema.labels)[1]
    params = found.fusion.params[np.argsort(order)][old.fits.n_groups :]
    modes = conditional.modes(params) + maximum.at.modes * np.repeat(
        [term.is_main and not term.is_further.any() for term in terms], np.diff(held.firsts)
    )
    joint = _extended(joint, maximum.at, modes, counts, order)
    return replace(found, fusion=replace(found.fusion, joint=joint))


def _n_new_levels(term: FittedTerm, schema: Schema) -> int:
    if term.grouping is None or term.is_main:
        return len(schema.labels)
    return len(schema.groupings[term.grouping].labels) - term.n_levels


def _of_new_levels(old: Estimation, rows: GroupedRows) -> GroupedRows:
    """Old levels' modes join the offset and their columns become zero. New levels count from 0."""
    assert old.fusion.joint is not None
    seen = []
    new = []
    for grouping, part in zip(old.schema.groupings, rows.effects, strict=True):
        codes = part.codes - len(grouping.labels)
        seen.append(EffectRows(np.where(codes < 0, part.codes, -1), part.columns))
        new.append(
            part if grouping.is_main else EffectRows(codes.clip(0), part.columns * (codes >= 0))
        )
    offset = old.fusion.joint.further_predictor(np.full(len(rows.endog), -1), tuple(seen))
    return replace(
        rows, effects=tuple(new), offset=offset + (0 if rows.offset is None else rows.offset)
    )


def _extended(
    joint: JointFit, at: JointMarginal, modes: Floats, counts: list[int], order: Ints
) -> JointFit:
    """Append the `counts` new levels of each term, and put the main groups in `order`."""
    design = at.design
    through = design.split(at.times_root(at.solved[:, : design.basis.shape[1]]))
    modes_of = design.split(modes[:, None])
    terms = {}
    for (k, term), count in zip(joint.terms.items(), counts, strict=True):
        new = {"modes": modes_of[k][:, :, 0], "through": through[k]}
        if term.added is not None:  # what crossing levels add is as for a typical old group
            new |= {"added": term.added.mean(axis=0), "through": term.through.mean(axis=0)}
        changes: dict[str, Any] = {"n_levels": term.n_levels + count}
        for name, values in new.items():
            before = getattr(term, name)
            both = np.concatenate(
                [before, np.broadcast_to(values, (max(count, 1), *before.shape[1:]))[:count]]
            )
            changes[name] = both[order] if term.is_main else both
        terms[k] = replace(term, **changes)
    keys, posterior = posterior_entries(joint, at, [term.n_levels for term in joint.terms.values()])
    is_main = np.concatenate([np.full(len(t.blocks), t.is_main) for t in terms.values()])
    levels, slots = np.divmod(np.divmod(np.append(joint.keys, keys), 2**32), len(is_main))
    levels[is_main[slots]] = np.argsort(order)[levels[is_main[slots]]]
    keys, first = np.unique(key(*(levels * len(is_main) + slots)), return_index=True)
    return replace(
        joint, terms=terms, keys=keys, posterior=np.append(joint.posterior, posterior)[first]
    )
