"""What a survey's design and imputations do to the fused fit, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import two_stage
from helpers import LASSO_METHODS, SCRIPTED_METHODS, assert_same, families, make_data, quietly
from hypothesis import given, settings
from hypothesis import strategies as st
from two_stage import BY_CLUSTERS

import molarstats as ms

DATA, FORMULA, TRUTH = two_stage.draw(0, n_groups=6, n_schools=12, n_pupils=10)
DATA, BY_REPLICATES = two_stage.with_fay(DATA)
DATA, PLAUSIBLE = two_stage.with_plausible_values(DATA, 0, n=3)
DESIGNS = pytest.mark.parametrize("survey", [BY_CLUSTERS, BY_REPLICATES], ids=["clusters", "fay"])
NORMAL_METHODS = ("molar", "adaptive", "mixed")


def model(data=DATA, formula=FORMULA, survey=BY_CLUSTERS, **arguments):
    return ms.ols(formula, data, "g", survey=survey, **arguments)


def test_offset_in_ols_is_a_term_with_coefficient_one():
    data = make_data()
    result = ms.ols("y ~ x", data, "g", offset="z").fit()
    shifted = ms.ols("I(y - z) ~ x", data, "g").fit()
    assert_same(result.params, shifted.params)
    assert_same(result.bse, shifted.bse)
    assert_same(result.predict(data), shifted.predict(data) + data.z)
    assert_same(result.resid, shifted.resid)
    assert_same(result.group_results("g1").params, shifted.individual_params.loc["g1"])


@pytest.mark.parametrize("formula", ["events ~ x + z", "events ~ x * z"])
def test_origins_do_not_matter_in_a_product_or_a_separated_group(formula):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(300, 2)), columns=["x", "z"]).assign(g=np.arange(300) % 30)
    rows = rows.assign(w=rng.uniform(1, 3, 300), events=rng.poisson(0.3 * np.exp(rows.x / 2)))
    found = []
    for each in (rows, rows.assign(x=rows.x + 2000)):
        with quietly():
            result = ms.glm(formula, each, "g", families.Poisson(), survey=ms.Survey("w")).fit()
        assert result.diagnostics().separated.any()
        found.append(result.get_prediction(each).summary_frame())
    assert_same(*found, 1e-3)


@DESIGNS
@pytest.mark.parametrize("imputations", [None, PLAUSIBLE], ids=["observed", "imputed"])
def test_an_offset_carries_through_the_design(survey, imputations):
    design = {"survey": survey, "imputations": imputations}
    result = model(formula="y ~ x1 + x2", offset="x3", **design).fit()
    shifted = model(formula="I(y - x3) ~ x1 + x2", **design).fit()
    pd.testing.assert_frame_equal(result.tidy(), shifted.tidy(), rtol=1e-6)
    assert_same(result.predict(DATA), shifted.predict(DATA) + DATA.x3)


@DESIGNS
@pytest.mark.parametrize("method", [*SCRIPTED_METHODS, "mixed", *LASSO_METHODS])
def test_nothing_depends_on_the_scale_of_a_groups_weights(survey, method):
    scaled = DATA.copy()
    columns = ["w", *BY_REPLICATES.replicates]
    scaled[columns] = DATA[columns].mul(10.0 ** (3 * DATA.g - 8), axis=0)
    before, after = (model(data, survey=survey).fit(method) for data in (DATA, scaled))
    pd.testing.assert_frame_equal(before.tidy(), after.tidy(), rtol=1e-6)
    pd.testing.assert_frame_equal(before.diagnostics(), after.diagnostics(), rtol=1e-6)
    assert_same(before.resid_pearson, after.resid_pearson, 1e-6)


@DESIGNS
@pytest.mark.parametrize("method", NORMAL_METHODS)
def test_a_glm_with_imputations_ignores_the_weights_scale_too(survey, method):
    columns, found = ["w", *BY_REPLICATES.replicates], []
    for factor in (1.0, 1e7, 10.0 ** (3 * DATA.g - 8)):
        data = DATA.assign(high=1 * (DATA.x1 + DATA.x3 > DATA.y))
        data[columns] = DATA[columns].mul(factor, axis=0)
        arguments = {"survey": survey, "imputations": {"x1": PLAUSIBLE["y"][:2]}}
        found.append(ms.glm("high ~ x1", data, "g", families.Binomial(), **arguments).fit(method))
    for result in found[1:]:
        pd.testing.assert_frame_equal(result.tidy(), found[0].tidy(), rtol=1e-6)
        assert_same(result.shared_bse, found[0].shared_bse, 1e-6)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans(), st.booleans())
def test_order_origin_units_and_weights_scale_do_not_matter(seed, binary, by_replicates):
    data, _, _ = two_stage.draw(seed, n_groups=5, n_schools=10, binary=binary)
    changed = data.assign(x1=1e4 + 50 * data.x1, w=data.w * 1e-4**data.g)
    found = []
    for rows, formula in ((data, FORMULA), (changed.sample(frac=1), "y ~ x3 + x2 + x1")):
        rows, survey = two_stage.with_fay(rows) if by_replicates else (rows, BY_CLUSTERS)
        family = families.Binomial() if binary else None
        result = ms.glm(formula, rows, "g", family, survey=survey).fit("pooled")
        found.append(result.get_prediction(rows).summary_frame().sort_index())
    assert_same(*found, 1e-5)


def test_a_vote_follows_precision_not_rows():
    """Ten copies of each pupil add no information."""
    drawn = two_stage.draw(0, n_groups=6, n_schools=60, n_pupils=5)[0]
    copied = pd.concat([drawn, *[drawn[drawn.g == 0]] * 9], ignore_index=True)
    for method in ("molar", "hard"):
        before, after = (model(data).fit(method).diagnostics() for data in (drawn, copied))
        assert after.weight_share[0] == pytest.approx(before.weight_share[0], rel=0.25)
    assert after.design_effect[0] == pytest.approx(10 * before.design_effect[0], rel=0.05)
    assert after.effective_size[0] == pytest.approx(before.effective_size[0], rel=0.05)


def test_diagnostics_describe_the_weighted_fit():
    own = DATA[DATA.g == 2]
    weighted = smf.wls(FORMULA, own, weights=own.w / own.w.mean()).fit()
    result = model().fit()
    assert_same(result.diagnostics().loc[2, "rsquared"], weighted.rsquared)
    assert_same(result.diagnostics().loc[2, "dispersion"], weighted.scale)
    effects = result.tidy().query("group == 2").design_effect
    assert_same(effects, (result.individual_bse.loc[2] / weighted.bse) ** 2)
    frame = result.get_prediction(own).summary_frame()
    reach = (frame.obs_ci_upper - frame.obs_ci_lower) / 4
    assert reach.median() == pytest.approx(np.sqrt(weighted.scale), rel=0.2)
    assert_same(model().fit("individual").bse, result.individual_bse)


def test_intervals_cover_and_sharing_helps_under_informative_weights():
    covered, error, separate, bias, unweighted = [], 0.0, 0.0, [], []
    for seed in range(20):
        data, formula, truth = two_stage.draw(seed)
        result = model(data).fit()
        limits = result.conf_int()
        covered.append((limits.lower <= truth.ravel()) & (truth.ravel() <= limits.upper))
        error += np.sum((result.params.to_numpy() - truth) ** 2)
        separate += np.sum((result.individual_params.to_numpy() - truth) ** 2)
        bias.append(result.params.x1 - truth[:, 1])
        unweighted.append(ms.ols(formula, data, "g").fit("individual").params.x1 - truth[:, 1])
    assert np.mean(covered) >= 0.92
    assert error < 0.8 * separate
    assert abs(np.mean(bias)) < 0.03 and np.mean(unweighted) > 0.2


@pytest.mark.parametrize("method", [*NORMAL_METHODS, "hard", "pooled"])
def test_a_singular_covariance_is_not_infinite_precision(method):
    data, formula, truth = two_stage.draw(1, n_groups=8, n_schools=14, n_terms=20, spread=0.0)
    data, survey = two_stage.with_fay(data, 8)
    result = model(data, formula, survey).fit(
        method, **({"threshold": 2} if method == "hard" else {})
    )
    errors = result.params.to_numpy()[:, 1:] - truth[:, 1:]
    assert 0.5 < np.sqrt(np.mean((errors / result.bse.to_numpy()[:, 1:]) ** 2)) < 1.3
    assert np.mean(errors**2) < 0.5 * np.mean((result.individual_params - truth).to_numpy() ** 2)


def test_clustering_does_not_pass_for_differences_between_groups():
    found = {"design": [], "ignored": []}
    for seed in range(15):
        data, formula, _ = two_stage.draw(seed, spread=0.0)
        for name, survey in (("design", BY_CLUSTERS), ("ignored", ms.Survey("w"))):
            result = model(data, formula, survey).fit("individual")
            found[name].append(result.heterogeneity_test().loc["x2", "pvalue"] < 0.01)
    assert sum(found["design"]) <= 2 and sum(found["ignored"]) >= 10


@pytest.mark.parametrize("imputations", [None, {"x": ["x", "near"]}], ids=["observed", "imputed"])
def test_groups_with_few_or_no_events_are_not_biased_upward(imputations):
    """A normal approximation at the own fits puts these levels 0.6 too high."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(100), 40)
    levels, x = rng.normal(-2.8, 0.5, 100), rng.normal(size=len(g))
    data = pd.DataFrame({"g": g, "x": x, "near": x + 0.1 * rng.normal(size=len(g))})
    data["y"] = 1 * (rng.logistic(size=len(g)) < levels[g] + 0.5 * x)
    survey = ms.Survey(rng.lognormal(0, 0.5, len(g)), clusters=data.index // 5, strata="g")
    with pytest.warns(ms.MolarWarning, match="separated"):
        result = ms.glm(
            "y ~ x", data, "g", families.Binomial(), survey=survey, imputations=imputations
        ).fit()
    assert abs(np.mean(result.params.Intercept - levels)) < 0.25
    no_events = data.groupby("g").y.sum() == 0
    assert no_events.any() and (result.levels[no_events] <= result.levels.median()).all()


def test_a_group_in_one_cluster_borrows_a_design_effect():
    data = DATA[(DATA.g > 0) | (DATA.school == 0)]
    with pytest.warns(ms.MolarWarning, match="single cluster"):
        result = model(data, "y ~ x1", ms.Survey("w", clusters="school")).fit()
    assert result.individual_bse.loc[0].isna().all()
    assert (result.bse.loc[0] > 0.5 * result.bse.loc[1:].min()).all()


def test_replicates_that_lose_a_level_are_reported():
    schools = DATA.school.to_numpy()[:, None] % 12
    survey = ms.Survey(
        "w", replicates=DATA[["w"]].to_numpy() * (schools != range(12)), method="jk1"
    )
    with pytest.warns(ms.MolarWarning, match="Up to 1 of 12 replicates lose a term.* 1 group: 0"):
        result = model(formula="y ~ x1 + I(school == 0)", survey=survey).fit()
    assert "left out" in str(result.summary())
    assert np.isfinite(result.bse).all(axis=None)


@DESIGNS
def test_a_separated_level_leaves_the_other_terms_errors_alone(survey):
    data = DATA.assign(rare=DATA.index % 10 == 0, y=1.0 * (DATA.y > 0.5))
    data.loc[data.rare & (data.g == 0), "y"] = 0.0
    logistic = {"groups": "g", "family": families.Binomial(), "survey": survey}
    with quietly():
        result = ms.glm("y ~ x1 + rare", data, **logistic).fit()
    without = ms.glm("y ~ x1", data, subset=~data.rare, **logistic).fit()
    assert_same(result.individual_bse.loc[0, "x1"], without.individual_bse.loc[0, "x1"], 1e-5)


def test_the_summary_names_the_design_and_what_it_assumes():
    def text(**arguments):
        return " ".join(str(model(**arguments).fit().summary()).split())

    assert "weights (w); 36 strata (pair); 72 clusters (school)" in text()
    assert "span groups" not in text()
    replicated = text(survey=BY_REPLICATES, imputations=PLAUSIBLE)
    assert "16 Fay replicates (rho 0.5)" in replicated and "If clusters span" in replicated
    assert "3 imputations of y" in replicated and "missing information" in replicated
    with pytest.warns(ms.MolarWarning, match="only one cluster in 0"):
        assert "In 1 of 36 strata" in text(data=DATA[DATA.school > 0])


@pytest.mark.parametrize("method", NORMAL_METHODS)
def test_where_clusters_span_groups_each_is_a_domain_and_the_summary_warns(method):
    data = DATA.assign(g=DATA.index % 5)
    result = model(data).fit(method)
    with pytest.warns(ms.MolarWarning, match="only one group"):
        alone = model(data, subset=data.g == 3).fit("individual")
    assert_same(result.individual_bse.loc[3], alone.individual_bse.loc[3])
    assert (result.bse > 0).all(axis=None) and (result.shared_bse > 0).all()
    assert "72 of 72 clusters span groups" in " ".join(str(result.summary()).split())


SPANNING = {"spanning": True, "n_groups": 6, "n_schools": 10, "n_pupils": 36, "spread": 0.0}


def spanning(seed, by_replicates, **shape):
    data = two_stage.draw(seed, **SPANNING | shape)[0]
    return two_stage.with_fay(data, 32) if by_replicates else (data, BY_CLUSTERS)


@pytest.mark.parametrize("by_replicates", [False, True])
@pytest.mark.parametrize("method", [*NORMAL_METHODS, "hard", "pooled"])
def test_splitting_clusters_among_groups_makes_them_no_more_informative(method, by_replicates):
    """The whole sample's own error is R's. Independent groups would claim under half of it."""
    data = two_stage.draw(3, n_groups=1, n_schools=60, n_pupils=72)[0]
    data, survey = two_stage.with_fay(data, 32) if by_replicates else (data, BY_CLUSTERS)
    with pytest.warns(ms.MolarWarning, match="only one group"):
        whole = model(data, survey=survey).fit("individual").individual_bse.loc[0, "x2"]
    result = model(data.assign(g=data.index % 12), survey=survey).fit(method)
    assert 0.9 < result.shared_bse["x2"] / whole < 1.25
    assert result.bse["x2"].min() > 0.85 * whole
    assert result.shared_conf_int().loc["x2"].diff().iloc[-1] > 2 * 2.02 * result.shared_bse["x2"]


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.booleans(), st.sampled_from(["mixed", "pooled"]))
def test_errors_across_groups_ignore_order_origin_and_units(seed, by_replicates, method):
    data, survey = spanning(seed, by_replicates)
    changed = data.assign(x1=1e4 + 50 * data.x1, g=5 - data.g).sample(frac=1, random_state=0)
    before = model(data, survey=survey).fit(method).shared_bse
    after = model(changed, "y ~ x3 + x2 + x1", survey).fit(method).shared_bse
    assert_same(after[["x1", "x2", "x3"]] * [50, 1, 1], before[1:], 1e-4)


@pytest.mark.parametrize("method", NORMAL_METHODS)
def test_errors_across_groups_need_no_intercept_column(method):
    data, survey = spanning(1, False)
    data["kind"] = np.where(data.x3 > 0, "a", "b")
    plain, dummies = (
        model(data, f"y ~ {start} + kind + x2", survey).fit(method) for start in ("1", "0")
    )
    assert_same(dummies.shared_bse.iloc[[0, 2]], plain.shared_bse.iloc[[0, 2]], 1e-4)


@pytest.mark.parametrize("by_replicates", [False, True])
def test_errors_across_groups_survive_saving_and_added_groups(by_replicates, tmp_path):
    data, survey = spanning(0, by_replicates)
    result = model(data[data.g > 0], survey=survey).fit()
    result.save(tmp_path / "fit.molar")
    loaded = ms.load(tmp_path / "fit.molar")
    assert_same(loaded.shared_conf_int(), result.shared_conf_int())
    assert_same(loaded.conf_int(), result.conf_int())
    extended = loaded.add_group(data[data.g == 0])
    assert extended.shared_bse["x2"] == pytest.approx(result.shared_bse["x2"], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("by_replicates", "binary"), [(False, False), (True, False), (False, True)]
)
def test_shared_slopes_are_covered_where_clusters_span_groups(by_replicates, binary):
    covered = []
    for seed in range(120):
        data, survey = spanning(seed, by_replicates, binary=binary)
        family = families.Binomial() if binary else None
        limits = ms.glm(FORMULA, data, "g", family, survey=survey).fit().shared_conf_int()[1:]
        covered.append((limits.lower <= 0.4) & (limits.upper >= 0.4))
    assert 0.93 <= np.mean(covered) <= 0.99
    assert np.mean(covered, axis=0).min() >= 0.89


def test_cluster_labels_may_repeat_between_strata():
    repeated = ms.Survey("w", clusters="school", strata=["g", "pair"])
    data = DATA.assign(school=DATA.school % 2, pair=DATA.pair % 6)
    assert_same(model(data, survey=repeated).fit().bse, model().fit().bse)


@DESIGNS
@pytest.mark.parametrize("method", NORMAL_METHODS)
def test_saving_pickling_and_adding_a_group(survey, method, tmp_path):
    old = model(DATA[DATA.g > 0], survey=survey, imputations=PLAUSIBLE)
    result = pickle.loads(pickle.dumps(old)).fit(method)
    result.save(tmp_path / "fit.molar")
    loaded = ms.load(tmp_path / "fit.molar")
    pd.testing.assert_frame_equal(loaded.tidy(), result.tidy())
    pd.testing.assert_frame_equal(loaded.diagnostics(), result.diagnostics())
    assert str(loaded.summary()) == str(result.summary())
    extended = loaded.add_group(DATA[DATA.g == 0])
    whole = model(survey=survey, imputations=PLAUSIBLE).fit(method)
    assert_same(extended.individual_bse, whole.individual_bse)
    assert_same(extended.params.loc[1:], result.params)
    assert (abs(extended.params.loc[0] - whole.params.loc[0]) < whole.bse.loc[0]).all()


def test_fpc_implies_the_weights_in_averages_and_for_added_groups(tmp_path):
    data = DATA.assign(N=np.where(DATA.g == 1, 8, 4 + 10 * (DATA.pair % 3)))
    found = []
    for weights in (None, "N"):  # every stratum has two schools
        survey = ms.Survey(weights, clusters="school", strata="pair", fpc="N")
        model(data[data.g > 1], survey=survey).fit().save(tmp_path / f"{weights}.molar")
        loaded = ms.load(tmp_path / f"{weights}.molar")
        extended = loaded.add_group(data[data.g == 0]).add_group(data[data.g == 1])
        whole = model(data, "y ~ x1 * x2", survey).fit()
        found.append((extended.params, extended.bse, whole.get_margeff()))
        assert ("implied by fpc" in " ".join(str(whole.summary()).split())) == (weights is None)
    for implied, stated in zip(*found, strict=True):
        assert_same(implied, stated, 1e-6)


@pytest.mark.parametrize("method", [*NORMAL_METHODS, "hard"])
@pytest.mark.parametrize("kind", ["fpc", "one cluster", "replicates", "logistic"])
def test_groups_sampled_in_full_keep_their_own_fits(kind, method):
    is_census = DATA.g < 2
    data = DATA.assign(share=np.where(is_census, 1.0, 0.1))
    survey = ms.Survey("w", clusters="school", strata="g", fpc="share")
    family = families.Binomial() if kind == "logistic" else None
    if kind == "one cluster":
        data.loc[is_census, "school"] = 0
    elif kind == "replicates":
        survey = BY_REPLICATES
        for name in survey.replicates:
            data.loc[is_census, name] = data.w
    elif kind == "logistic":
        data["y"] = 1 * (data.y > 0)
    result = ms.glm(FORMULA, data, "g", family, survey=survey).fit(method)
    moved = abs(result.params - result.individual_params).max(axis=1)
    assert moved[:2].max() < 1e-3 < moved[2:].max()
    assert result.individual_bse[:2].max(axis=None) < 1e-6


@pytest.mark.parametrize("method", NORMAL_METHODS)
def test_the_share_that_was_sampled_moves_a_group_toward_its_own_fit_and_nothing_else(method):
    shares = pd.Series(np.linspace(1, 0.2, DATA.g.nunique()))
    rows = DATA.assign(share=shares[DATA.g].to_numpy() - 1e-5)
    design = {"weights": "w", "clusters": "school", "strata": "g"}
    process = model(rows, survey=ms.Survey(**design)).fit(method)
    finite = model(rows, survey=ms.Survey(**design, fpc="share"))
    result = finite.fit(method)
    assert_same(result.shared_params, process.shared_params, 1e-5)
    assert_same(result.shared_bse, process.shared_bse, 1e-5)
    moves = (process.individual_params - process.params).mul(shares, axis=0)
    assert_same(result.params, process.params + moves, 1e-4)
    assert result.bse.loc[0].max() < 0.01 * process.bse.loc[0].min()
    own = (result.bse**2 - (process.bse**2).mul((1 - shares) ** 2, axis=0)).div(shares, axis=0)
    assert (own / result.individual_bse**2).stack().median() == pytest.approx(1, abs=0.35)


def test_a_census_leaves_common_what_cannot_vary_even_when_it_is_added():
    rows = DATA.assign(share=np.where(DATA.g < 2, 1.0, 0.1), size=DATA.g % 3)
    survey = ms.Survey("w", clusters="school", strata="g", fpc="share")
    first = model(rows[rows.g > 0], "y ~ x1 + size", survey).fit()
    result = first.add_group(rows[rows.g == 0])
    assert np.ptp(result.params["size"]) < 1e-10
    assert_same(result.params.x1[:2], result.individual_params.x1[:2], 1e-4)
    assert_same(result.params.loc[1:], first.params)


def test_the_callers_data_are_left_alone():
    data = DATA.drop(columns="y").copy()
    before = data.copy()
    model(data, survey=ms.Survey(data.w.to_numpy()), imputations=PLAUSIBLE).fit()
    pd.testing.assert_frame_equal(data, before)


def test_a_value_that_one_imputation_lacks_drops_the_row_from_all():
    data = DATA.assign(pv2=DATA.pv2.mask(DATA.index < 4))
    result = model(data, imputations=PLAUSIBLE).fit()
    assert_same(result.bse, model(imputations=PLAUSIBLE, subset=DATA.index >= 4).fit().bse)
    assert "missing y: 4" in str(result.summary())


def test_levels_and_knots_are_learned_from_all_imputations():
    rng = np.random.default_rng(0)
    kinds = rng.choice(["a", "b"], len(DATA))
    later = np.where((DATA.g > 0) & (DATA.index % 7 == 0), "c", kinds)
    frames = [
        DATA.assign(kind=np.where((DATA.g > 1) | k, later, kinds), x1=DATA.x1 * (1 + k / 20))
        for k in (0, 1)
    ]
    low, high = frames[1].x1.min(), frames[1].x1.max()
    result = model(formula="y ~ kind + bs(x1, df=3)", imputations=frames).fit()
    fixed = f"y ~ kind + bs(x1, df=3, lower_bound={low}, upper_bound={high})"
    each = [model(frame, fixed).fit().individual_params.to_numpy() for frame in frames]
    assert np.isnan(each[0][1, 2]) and not np.isnan(each[1][1, 2])
    assert_same(result.individual_params, np.mean(each, axis=0))


def test_imputations_combine_robust_errors_by_rubins_rules():
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    each = [ms.ols(f"pv{k} ~ x1", DATA, "g").fit(**robust) for k in (1, 2, 3)]
    within = np.mean([fit.individual_bse**2 for fit in each], axis=0)
    between = np.var([fit.individual_params for fit in each], axis=0, ddof=1)
    result = ms.ols("y ~ x1", DATA, "g", imputations=PLAUSIBLE).fit(**robust)
    assert_same(result.individual_bse**2, within + 4 / 3 * between)


def test_identical_imputations_add_nothing():
    result = model(imputations=[DATA, DATA.copy()]).fit()
    assert_same(result.params, model().fit().params)
    assert_same(result.individual_bse, model().fit().individual_bse)


def test_aliased_terms_are_dropped_in_every_imputation():
    arguments = {"survey": BY_REPLICATES, "imputations": {"z": PLAUSIBLE["y"]}}
    with pytest.warns(ms.MolarWarning, match="Dropped 1 term"):
        result = model(formula="x3 ~ x1 + I(2 * x1) + z", **arguments).fit()
    assert_same(result.bse, model(formula="x3 ~ x1 + z", **arguments).fit().bse)


def test_multipliers_in_place_of_replicate_weights_are_noticed():
    multipliers = DATA[list(BY_REPLICATES.replicates)].div(DATA.w, axis=0)
    with pytest.warns(ms.MolarWarning, match="multipliers"):
        model(survey=ms.Survey("w", replicates=multipliers, method="fay", rho=0.5)).fit()


REPLICATES = {"weights": "w", "replicates": ["rep0", "rep1"]}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs weights="),
        ({"wieghts": "w"}, "Did you mean 'weights'"),
        ({"weights": "W"}, "Survey's weights needs the column 'W'.*Did you mean 'w'"),
        ({"weights": "x1"}, "must not be negative"),
        ({"weights": "w", "method": "fay"}, "Give replicates="),
        ({"weights": "w", "clusters": ["pair", "school"]}, "first-stage"),
        ({"weights": "w", "clusters": "gap"}, "cluster label 'gap' is missing in 1 row"),
        ({"weights": "w", "strata": "gap"}, "stratum label 'gap' is missing in 1 row"),
        ({"clusters": "school", "strata": "school"}, "only one cluster"),
        ({"clusters": "school", "strata": "lone", "lonely": "raise"}, "only one cluster in True"),
        ({"clusters": "school", "lonely": "drop"}, "lonely='drop' is not known"),
        ({"clusters": "school", "fpc": "w"}, "not constant"),
        ({"clusters": "school", "fpc": 30}, "72 clusters were sampled"),
        ({"strata": "lone", "fpc": 1.0 * (DATA.school == 0)}, "implies no weights"),
        (REPLICATES, "Say how"),
        (REPLICATES | {"method": "fay"}, "needs rho"),
        (REPLICATES | {"method": "fay", "rho": 1}, "needs rho"),
        (REPLICATES | {"method": "brr", "rho": 0.5}, "Fay's factor"),
        (REPLICATES | {"method": "jackknife"}, "not known"),
        (REPLICATES | {"method": "jkn"}, "needs rscales"),
        (REPLICATES | {"scale": -1}, "positive"),
        (REPLICATES | {"rscales": [1, 2, 3]}, "each of the 2 replicates"),
        (REPLICATES | {"scale": 1, "strata": "pair"}, "already hold the design"),
        (REPLICATES | {"scale": 1, "weights": None}, "full-sample"),
        (REPLICATES | {"scale": 1, "replicates": "rep"}, "list of column names"),
        (REPLICATES | {"scale": 1, "replicates": ["rep0", "rep0"]}, "'rep0' twice"),
        (REPLICATES | {"scale": 1, "replicates": ["rep0", "gap"]}, "'gap' is missing or infinite"),
    ],
)
def test_bad_designs_are_refused(arguments, message):
    data = DATA.assign(gap=DATA.pair.mask(DATA.index == 5), lone=DATA.school == 0)
    with pytest.raises(ms.MolarError, match=message):
        model(data, survey=ms.Survey(**arguments)).fit()


@pytest.mark.parametrize(
    ("imputations", "message"),
    [
        ({}, "empty"),
        ({"y": "pv1"}, "at least two columns"),
        ({"y": ["pv1", "pv1"]}, "twice"),
        ({"y": ["pv1", "pv9"]}, "'pv9', which is not in the data"),
        ({"y": ["pv1", "pv2"], "x1": ["pv1", "pv2", "pv3"]}, "same number"),
        ({"math": ["pv1", "pv2"]}, "does not use 'math'"),
        ({"w": ["rep0", "rep1"]}, "'w' chooses, groups or weighs"),
        (["pv1", "pv2"], "not a frame"),
        ([DATA], "at least two"),
        ([DATA, DATA[1:]], "Imputation 2 has 719 rows, against 720"),
        ([DATA, DATA[::-1]], "index of imputation 2"),
        ([DATA, DATA[::-1].reset_index(drop=True)], "rows are in the same order"),
        ([DATA, DATA.drop(columns="x3")], "lacks 'x3'"),
        ([DATA, DATA.assign(more=1)], "also has 'more'"),
    ],
)
def test_bad_imputations_are_refused(imputations, message):
    with pytest.raises(ms.MolarError, match=message):
        model(imputations=imputations)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(DATA.assign(pv3=np.nan), imputations=PLAUSIBLE), "'pv3', with no values"),
        (lambda: model(survey="w"), "must be a molarstats.Survey"),
        (lambda: model().fit(cov_type="HC1"), "cov_type= has no use"),
        (lambda: model().fit(scale=1.0), "scale= has no use"),
        (lambda: model().fit(threshold="cv"), "holds out single rows"),
        (lambda: ms.compare(model()), "holds out single rows"),
        (lambda: model().fit().group_results(0), "individual_bse"),
        (lambda: model(survey=ms.Survey(DATA.w)).fit().add_group(DATA), "column names"),
        (lambda: ms.glm(FORMULA, DATA, "g", freq_weights="w", survey=BY_CLUSTERS), "freq_weights"),
        (
            lambda: model(formula="np.log(y) ~ x1", imputations=PLAUSIBLE).fit(),
            "In imputation 2 .'pv2'.: The formula has no value",
        ),
    ],
)
def test_what_would_ignore_the_design_is_refused(call, message):
    with pytest.raises(ms.MolarError, match=message):
        call()
