"""The tests of how groups differ, as labelled data frames."""

from dataclasses import replace

import numpy as np
import pandas as pd

from molarstats.arrays import Floats, Ints
from molarstats.design.schema import Schema
from molarstats.errors import name_some, warn
from molarstats.fusion.random_effects import deviation_root
from molarstats.groupfit.moderation import moderated
from molarstats.groupfit.noise import unmoderated
from molarstats.hierarchy.coordinates import is_level
from molarstats.inference.deviations import (
    Estimates,
    against_others,
    qvalues,
    qvalues_by_term,
    skewed_pvalues,
)
from molarstats.inference.heterogeneity import Heterogeneity, cochran
from molarstats.inference.own import OwnEstimates
from molarstats.results.postestimation import levels
from molarstats.results.postestimation.outliers import UNTESTED, Outliers
from molarstats.results.report.tables import by_cell, level_name


def heterogeneity(outliers: Outliers) -> pd.DataFrame:
    estimation = outliers.estimation
    tested = estimation.tested
    is_sandwich = tested.noise is not None
    fits = estimation.fits if estimation.fusion.joint is None or is_sandwich else tested
    given = OwnEstimates.of(fits, moderated(fits) if fits.is_design_based else unmoderated(fits))
    shrunk = OwnEstimates.of(tested, moderated(tested)).with_sandwich(tested)
    rows = {}
    for name, columns in _blocks(estimation.schema).items():
        plain = cochran(given, columns, False)
        found = cochran(shrunk, columns, is_sandwich)
        # Own variances mislead in tiny groups, and moderated ones under heavy tails.
        found = replace(found, q=plain.q, pvalue=max(found.pvalue, plain.pvalue))
        rows[name] = vars(found) | {"joint": len(columns) > 1}
    if fits.intercept is not None:
        rows[level_name(rows)] = vars(_level_test(outliers)) | {"joint": False}
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="term"))
    if (untested := table.index[table["df"] == 0]).size:
        warn(
            f"Fewer than two groups can estimate {name_some(untested)}, so the test is NaN there."
            + " Terms that describe whole groups cannot vary themselves; the other rows test what "
            "they leave unexplained." * (not np.diag(given.loading[0]).all())
        )
    table = table.rename(columns={"q": "Q", "i_squared": "I2"})
    return table[["Q", "df", "pvalue", "I2", "tau", "n_groups", "joint"]]


def _blocks(schema: Schema) -> dict[str, Ints]:
    """The position of each column, and then those of each formula term that has several."""
    blocks = {name: np.array([k]) for k, name in enumerate(schema.terms)}
    if schema.encoder is not None:
        owners = np.array(schema.encoder.column_terms(), dtype=object)[schema.kept]
        for term in dict.fromkeys(owners):
            if (owners == term).sum() > 1:
                blocks[term] = np.flatnonzero(owners == term)
    return blocks


def _level_test(outliers: Outliers) -> Heterogeneity:
    estimation = outliers.estimation
    fits = estimation.fits
    own = estimation.fusion.deviates & ~is_level(fits)
    df_resid = fits.nobs.sum() - fits.n_groups - own.sum() - (~own.all(axis=0)).sum() + 1
    df_resid = max(df_resid, fits.df_resid.sum(), 1.0)
    root = deviation_root(fits, estimation.fusion)
    if estimation.method.chooses_model:  # variation that the choice missed would pass for levels
        root = outliers.widened(root)
    found = levels.evidence(estimation, root)
    if estimation.options.estimates_alpha:  # the noise level is then estimated too
        found = replace(found, df=np.full(fits.n_groups, df_resid))
    return found.test(df_resid)


def deviation_tests(outliers: Outliers, fdr: float) -> pd.DataFrame:
    estimation = outliers.estimation
    fits, names = estimation.tested, estimation.schema.terms
    own = shrunk = outliers.calibrated(moderated(fits))
    if fits.noise is None and not fits.may_be_noisier:  # only then is an own t exact
        own = outliers.calibrated(unmoderated(fits))
    tests = [_against_others(own.term(k), shrunk.variance[:, k]) for k in range(fits.n_terms)]
    if fits.intercept is not None:
        found = levels.evidence(estimation)
        level = Estimates(found.difference, found.variance, found.df, np.ones((len(own.df), 1)))
        difference, error, pvalue = _against_others(level, found.variance)
        skewed = skewed_pvalues(difference / error, levels.skewness(estimation, error))
        tests += [np.array([difference, error, np.maximum(pvalue, skewed)])]
        names = names.append(pd.Index([level_name(names)]))
    difference, error, pvalue = np.stack(tests, axis=2)
    # Intercepts and levels nearly always differ, so among the slopes they would lower the bar.
    qvalue = np.apply_along_axis(qvalues, 0, pvalue)
    if (slopes := np.flatnonzero(~is_level(fits))).size:
        qvalue[:, slopes] = qvalues_by_term(pvalue[:, slopes])
    columns = {"difference": difference, "std_error": error, "pvalue": pvalue, "qvalue": qvalue}
    return by_cell(estimation.schema, columns | {"reject": qvalue <= fdr}, names)


def _against_others(term: Estimates, moderated: Floats) -> Floats:
    groups, known = term.known()
    found = np.full((3, len(groups)), np.nan)
    if groups.any():
        found[:, groups] = against_others(known, moderated[groups])
    return found


def outlier_tests(outliers: Outliers, fdr: float, by: str) -> pd.DataFrame:
    schema = outliers.estimation.schema
    if by == "cell":
        table = by_cell(schema, outliers.cells(fdr), outliers.names)
    else:
        table = pd.DataFrame(outliers.groups, schema.labels.copy(), copy=True)
        table["reject"] = table["qvalue"] <= fdr
    if table["pvalue"].isna().all():
        warn(UNTESTED + " by='group' tests slopes alone." * (by == "group"))
    return table
