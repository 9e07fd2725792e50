"""Each correction of `molar` and `adaptive`, by a known truth that is missed without it.

Those that are tested elsewhere:

- `kenward_roger`: test_estimated_correlations_do_not_make_a_group_level_term_significant
- `with_column_means`: test_levels_follow_the_means_without_changing_a_group_level_effect
- cautious sites: test_adaptive_converges_on_rare_levels_collinearity_and_single_rows
- `_within_reach`: test_one_unlikely_event_is_not_taken_for_a_huge_deviation
- the fall back to PQL: test_groups_that_are_all_but_separated_still_converge
- `_BINOMIAL_PENALTY`: test_a_few_binary_rows_a_group_do_not_give_a_vast_variance
- `trusted_share`: test_a_long_step_in_the_variances_does_not_end_at_a_false_maximum
- ln M for the share of outlying cells: test_the_criterion_is_its_formula
"""

import numpy as np
import pandas as pd
import pytest
from helpers import families
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import molarstats as ms
from molarstats.simulate import regression

pytestmark = pytest.mark.filterwarnings("ignore:.*separated")


def normal_noise(rng, predictor):
    return predictor + rng.normal(size=predictor.shape)


def draw(seed, n_groups, n_rows, deviations, respond=normal_noise, family=None):
    """A model and its coefficients: normal around zero, with these standard `deviations`."""
    rng = np.random.default_rng(seed)
    exog = rng.normal(size=(n_groups, n_rows, len(deviations)))
    exog[:, :, 0] = 1.0
    truth = rng.normal(size=(n_groups, len(deviations))) * deviations
    endog = respond(rng, np.einsum("gij,gj->gi", exog, truth))
    groups = np.repeat(np.arange(n_groups), n_rows)
    return ms.MOLAR(endog.ravel(), np.vstack(exog), groups, family), truth


def study(runs, *design, terms=slice(1, None), **options):
    """The cells' root mean squared error, and the coverage and mean width of their intervals."""
    records = []
    for seed in range(runs):
        model, truth = draw(seed, *design)
        result = model.fit(**options)
        lower, upper = result.conf_int().to_numpy().T.reshape(2, *truth.shape)
        squares = (result.params.to_numpy() - truth) ** 2
        covered = (lower < truth) & (truth < upper)
        records.append([each[:, terms].mean() for each in (squares, covered, upper - lower)])
    square, coverage, width = np.mean(records, axis=0)
    return pd.Series({"error": np.sqrt(square), "coverage": coverage, "width": width})


def unequal_noise(rng, predictor):
    return predictor + rng.normal(size=predictor.shape) * rng.lognormal(0, 0.8, (len(predictor), 1))


def shared_study(runs, *design, **options):
    """The coverage of the shared slopes, and their standard errors over their true errors."""
    tables = [draw(seed, *design)[0].fit(**options).shared_table()[1:] for seed in range(runs)]
    table = pd.concat(tables)
    ratio = np.sqrt((table.std_error**2).mean() / (table.estimate**2).mean())
    return (table.pvalue > 0.05).mean(), ratio


def test_one_odd_row_does_not_make_an_outlying_cell():
    """The t tails of the screen."""

    def contaminated(rng, predictor):
        is_odd = rng.random(predictor.shape) < 0.02
        return predictor + rng.normal(size=predictor.shape) * np.where(is_odd, 8, 1)

    assert study(20, 100, 6, [1, 0, 0], contaminated).error < 0.11


def test_small_groups_get_their_noise_from_the_joint_fit():
    """The pilot's joint dispersions: the own fits have one residual each."""

    assert study(10, 60, 5, [1, 0.3, 0, 0], unequal_noise).error < 0.25


def test_over_dispersed_counts_do_not_pass_for_variation():
    """Wedderburn's factor: the own fits of small groups absorb most of the excess."""

    def bursty(rng, predictor):
        return rng.poisson(np.exp(predictor - 1) * rng.gamma(0.2, 5, predictor.shape))

    assert study(2, 80, 15, [0.5, 0, 0, 0], bursty, families.Poisson()).error < 0.15


@pytest.mark.slow
def test_correlations_from_few_groups_are_shrunk():
    """The correlation penalty: with it, estimating them costs little where there are none."""
    design = 20, 10, 10, [0.5] * 5
    full = study(*design, variation="full")
    assert full.error < 1.02 * study(*design, variation="diagonal").error


def test_correlated_columns_do_not_hide_outlying_cells():
    """The forward step."""
    ratios = []
    for seed in range(3):
        truth = regression(30, 100, 20, 2, correlation=0.8, seed=seed)
        result = ms.MOLAR(truth.endog, truth.exog, truth.groups).fit()
        ratios.append(truth.error(result.params) / truth.error(result.individual_params))
    assert np.mean(ratios) < 0.25


@pytest.mark.slow
def test_common_slopes_are_estimated_nearly_as_well_as_if_known_to_be():
    """The criterion's ln M for each variance. One fit to all rows errs by 1 / sqrt(rows)."""
    assert study(40, 30, 30, [1, 0, 0, 0, 0, 0]).error < 1.2 / np.sqrt(900)


def test_binary_pairs_have_the_errors_of_the_integrated_likelihood():
    """Quadrature, for the estimates, and the observed Hessian, for their errors."""
    rng = np.random.default_rng(0)
    hits = rng.binomial(1, special.expit(rng.normal(0, 2, (600, 1)) + np.array([-0.5, 1.5])))
    exog = np.tile([[1.0, 0.0], [1.0, 1.0]], (600, 1))
    result = ms.MOLAR(hits.ravel(), exog, np.arange(1200) // 2, families.Binomial()).fit()
    nodes, weights = special.roots_hermitenorm(80)

    def loglike(theta):
        predictor = theta[0] + theta[1] * exog[:2, 1:] + theta[2] * nodes
        return np.log(special.expit((2 * hits[:, :, None] - 1) * predictor).prod(1) @ weights).sum()

    found = np.append(result.shared_params, result.variance_components().sd["level"])
    covariance = np.linalg.inv(-approx_hess(found, loglike))
    errors = np.sqrt(np.diag(covariance))
    assert np.abs(covariance @ approx_fprime(found, loglike) / errors).max() < 0.25
    assert result.shared_bse.iloc[1] == pytest.approx(errors[1], rel=0.06)


def test_robust_errors_of_small_groups_allow_for_the_noise_that_own_fits_absorb():
    """The raised design effects."""
    found = study(8, 40, 8, [1, 0.5, 0.5, 0], cov_type="HC0")
    assert found.coverage > 0.93
    assert found.width < 4.3 * found.error


def test_a_sandwich_on_few_rows_is_not_falsely_precise():
    """The whitener's shrinkage: with plain noise, robust weights do not double the error."""
    design = 12, 40, 8, [1, 0, 0, 0]
    assert study(*design, cov_type="HC0").error < 1.75 * study(*design).error


@pytest.mark.parametrize("method", ["molar", "mixed"])
def test_intervals_allow_for_the_variances_being_estimated(method):
    """The Kackar-Harville term."""
    found = study(40, 8, 10, [0.3, 0], terms=slice(1), method=method)
    assert found.coverage > 0.93
    assert found.width < 5 * found.error


def test_a_variance_near_zero_does_not_widen_intervals_beyond_need():
    """The Kackar-Harville term's averaged form."""
    found = study(40, 10, 20, [1, 0.1, 0.1], method="mixed", variation="diagonal")
    assert found.coverage > 0.93
    assert found.width < 4.8 * found.error


def test_intervals_allow_for_deviations_that_the_screen_missed():
    """The mixture's unseen deviations: a tenth of the cells lie four errors out."""
    covered = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        truth = rng.choice([-4.0, 0.0, 4.0], (40, 10), p=[0.05, 0.9, 0.05])
        estimates = truth + rng.normal(size=truth.shape)
        limits = ms.from_estimates(estimates, np.ones(truth.shape), nobs=100).conf_int()
        is_inside = (limits.lower < truth.ravel()) & (truth.ravel() < limits.upper)
        covered += list(is_inside[truth.ravel() != 0])
        assert np.mean(limits.upper - limits.lower) < 0.85 * 2 * stats.norm.isf(0.025)
    assert np.mean(covered) > 0.65


def test_shared_errors_allow_for_the_cells_that_were_skipped():
    """The skipping factors, which matter most where the threshold is low."""
    coverage, ratio = shared_study(25, 30, 100, [1] + [0] * 19, threshold=1.0)
    assert coverage > 0.93
    assert 0.9 < ratio < 1.15


def test_a_shared_slope_that_most_cells_leave_has_the_error_of_a_median():
    coverage, ratio = shared_study(30, 30, 30, [1, 2, 2, 2, 2], variation="level")
    assert coverage > 0.9
    assert 0.8 < ratio < 1.25


def test_a_term_that_one_group_determines_has_the_models_error():
    """The model's weight in the sandwich: that group's score is zero, whatever its error."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(12), 10)
    endog = rng.normal(size=12)[groups] + rng.normal(size=120)
    result = ms.MOLAR(endog, np.column_stack([np.ones(120), groups == 0]), groups).fit(scale=1.0)
    means = endog.reshape(12, 10).mean(axis=1)
    peer = stats.ttest_ind_from_stats(means[0], 0, 1, means[1:].mean(), means[1:].std(ddof=1), 11)
    assert result.shared_table().pvalue.iloc[1] == pytest.approx(peer.pvalue, rel=0.03)


@pytest.mark.slow
def test_adaptive_lets_the_variances_of_many_slopes_borrow_from_each_other():
    """The moderated slopes. `molar` estimates each variance alone."""
    design = 5, 8, 60, [1] + [0.15] * 20
    assert study(*design, method="adaptive").error < 0.96 * study(*design).error


def test_adaptive_prefers_small_scales_where_few_groups_cannot_tell():
    """The decay of the pseudo-counts."""
    design = 20, 10, 20, [1, 0, 0]
    assert study(*design, method="adaptive").error < 1.25 * study(*design).error


@pytest.mark.parametrize("seed", range(3))
def test_adaptive_takes_variation_in_most_groups_for_ordinary(seed):
    """`Mixture.exceptional`. Without random slopes, the mixture has to carry all of it."""
    model, truth = draw(seed, 40, 50, [1, 0.5, 0])
    result = model.fit("adaptive", variation="level")
    assert result.deviates.mean().max() < 0.3
    assert np.corrcoef(result.params.iloc[:, 1], truth[:, 1])[0, 1] > 0.9


def test_shared_errors_count_that_the_pilot_fit_set_the_weights():
    """`through_weights`."""
    coverage, ratio = shared_study(120, 150, 4, [1, 0, 0, 0], unequal_noise)
    assert coverage > 0.9
    assert 0.83 < ratio < 1.15
