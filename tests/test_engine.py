"""The mixed-model engine and the criterion, against dense algebra and finite differences."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import assert_same
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import molarstats as ms
from molarstats.fusion.base import Settings
from molarstats.fusion.molar.criterion import added_penalty, cells_penalty, criterion
from molarstats.fusion.random_effects import first_groups
from molarstats.hierarchy import posterior, solve
from molarstats.hierarchy.curvature import expected_curvature, step_curvature
from molarstats.hierarchy.equations import Equations, Pattern
from molarstats.hierarchy.marginal import Marginal, Objective
from molarstats.hierarchy.model import Fit, Model
from molarstats.hierarchy.optimizer import OptimizerSettings, minimize
from molarstats.hierarchy.structures import Correlated, Diagonal
from molarstats.inference.satterthwaite import Satterthwaite
from molarstats.linalg import stacks

N_TERMS = 4
OBJECTIVES = [Objective(reml, scale) for reml in (True, False) for scale in (True, False)]
each_objective = pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
each_structure = pytest.mark.parametrize("structure", [Diagonal(), Correlated(np.ones(2))])


@dataclass
class Problem:
    """Groups of four equations each, which stand for seven rows."""

    columns: np.ndarray
    target: np.ndarray
    skew: np.ndarray | None
    outlying: np.ndarray
    varying: np.ndarray
    covariance: np.ndarray

    @property
    def nobs(self):
        return 7.0 * len(self.columns)

    @property
    def floor(self):
        return 3.1 * len(self.columns)

    def marginal(self, objective, covariance=None, cells=None):
        parts = [self.columns, self.target] + [self.skew] * (self.skew is not None)
        table = stacks.joined(np.dstack(parts))
        prior = np.zeros((0, table.shape[2]))
        equations = Equations(table, N_TERMS, np.zeros(N_TERMS), self.floor, self.nobs, prior)
        reduced = Pattern.of(equations, self.outlying).reduced(self.varying)
        covariance = self.covariance if covariance is None else covariance
        return Marginal.at(reduced, objective, covariance, cells)

    def dense(self, objective, cells=None):
        """All groups in one system, in the contrasts that the outlying cells leave."""
        own = linalg.block_diag(*self.columns)
        fixed = own[:, self.outlying.ravel()]
        contrasts = linalg.null_space(fixed.T) if fixed.size else np.eye(len(own))
        shared = contrasts.T @ np.vstack(self.columns)
        effects = contrasts.T @ own[:, np.tile(self.varying, len(self.columns))]
        prior = np.kron(np.eye(len(self.columns)), self.covariance)
        prior += 0.0 if cells is None else np.diag(cells.ravel())
        weights = np.linalg.inv(np.eye(len(shared)) + effects @ prior @ effects.T)
        target = contrasts.T @ self.target.ravel()
        skew = 0 * target if self.skew is None else contrasts.T @ self.skew.ravel()
        information = shared.T @ weights @ shared
        params = np.linalg.solve(information, shared.T @ weights @ (target + skew))
        residual = target - shared @ params
        misfit = self.floor + (residual + 2 * skew) @ weights @ residual
        nobs = self.nobs - N_TERMS * objective.reml
        df = nobs - self.outlying.sum()
        scale = misfit / df if objective.estimates_scale else 1.0
        deviance = misfit / scale + df * np.log(scale) + nobs * np.log(2 * np.pi)
        deviance += objective.penalty * np.trace(self.covariance) - np.linalg.slogdet(weights)[1]
        projection = weights
        if objective.reml:  # in directions with unit pooled information, so that units cancel
            pooled = np.vstack(self.columns)
            deviance += np.linalg.slogdet(np.linalg.solve(pooled.T @ pooled, information))[1]
            projection = weights - weights @ shared @ np.linalg.solve(
                information, shared.T @ weights
            )
        return SimpleNamespace(
            deviance=deviance, params=params, scale=scale, df=df, information=information,
            effects=effects, projection=projection, scores=effects.T @ weights @ residual,
        )  # fmt: skip


def problem(seed, n_groups=12, n_varying=2, n_outlying=0, is_skewed=False, is_balanced=False):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(n_groups, N_TERMS, N_TERMS)) + 2 * np.eye(N_TERMS)
    if is_balanced:
        columns[:] = columns[0]
    varying = rng.permutation(N_TERMS) < n_varying
    root = 0.6 * np.eye(n_varying) + 0.15 * rng.normal(size=(n_varying, n_varying))
    outlying = (rng.permutation(n_groups * N_TERMS) < n_outlying).reshape(n_groups, N_TERMS)
    params = 1 + 5.0 * outlying
    params[:, varying] += rng.normal(size=(n_groups, n_varying)) @ root.T
    target = np.einsum("gij,gj->gi", columns, params) + rng.normal(size=params.shape)
    skew = 0.1 * rng.normal(size=params.shape) if is_skewed else None
    return Problem(columns, target, skew, outlying, varying, root @ root.T)


def changes(structure, size=2):
    """The change in the covariance that each of a structure's parameters makes."""
    pairs = np.argwhere(np.eye(size) if isinstance(structure, Diagonal) else np.tri(size))
    units = [np.outer(np.eye(size)[i], np.eye(size)[j]) for i, j in pairs]
    return np.array([np.maximum(unit, unit.T) for unit in units])


def slopes(function, point, moves, step=1e-5):
    ends = [(function(point + step * move), function(point - step * move)) for move in moves]
    return np.array([(above - below) / (2 * step) for above, below in ends])


def hessian(function, point, moves, step=1e-4):
    return slopes(lambda moved: slopes(function, moved, moves, step), point, moves, step)


def relative_gap(found, expected):
    sizes = np.sqrt(np.diag(expected))
    return np.abs((found - expected) / np.outer(sizes, sizes)).max()


@each_objective
@pytest.mark.parametrize("n_outlying", [0, 6])
@settings(max_examples=8)
@given(seed=st.integers(0, 999), n_varying=st.integers(1, 4), is_skewed=st.booleans())
def test_the_deviance_is_the_dense_likelihood(objective, n_outlying, seed, n_varying, is_skewed):
    case = problem(seed, 12, n_varying, n_outlying, is_skewed)
    at = case.marginal(objective)
    peer = case.dense(objective)
    assert_same(at.deviance, peer.deviance)
    assert_same(at.step, peer.params)
    assert_same(at.scale, peer.scale)
    assert_same(at.shared_root @ at.shared_root.T, np.linalg.inv(peer.information))
    assert_same(posterior.mode_scores(at).ravel(), peer.scores)


def test_the_deviance_is_minus_twice_a_normal_log_density():
    case = problem(0, n_varying=4)
    at = case.marginal(Objective(reml=False, estimates_scale=True))
    total = stats.norm(0, np.sqrt(at.scale)).logpdf(np.full(3 * 12, np.sqrt(3.1 / 3))).sum()
    for columns, target in zip(case.columns, case.target, strict=True):
        covariance = at.scale * (np.eye(N_TERMS) + columns @ case.covariance @ columns.T)
        total += stats.multivariate_normal(columns @ at.step, covariance).logpdf(target)
    assert_same(at.deviance, -2 * total)


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_singular_covariances_cell_variances_and_the_penalty_enter_the_deviance(rank):
    case = problem(1, n_varying=3, n_outlying=3)
    root = np.linalg.cholesky(case.covariance)[:, :rank]
    case.covariance = root @ root.T
    objective = Objective(penalty=0.7)
    for cells in (None, np.random.default_rng(0).exponential(size=(12, 3))):
        at = case.marginal(objective, cells=cells)
        assert_same(at.deviance, case.dense(objective, cells).deviance)


@pytest.mark.parametrize("n_varying", [1, 3, 4])
def test_deviations_solve_hendersons_equations(n_varying):
    case = problem(2, n_varying=n_varying, n_outlying=6)
    own = linalg.block_diag(*case.columns)
    is_random = np.tile(case.varying, 12)
    is_fixed = case.outlying.ravel()
    design = np.hstack([np.vstack(case.columns), own[:, is_fixed], own[:, is_random]])
    precision = np.kron(np.eye(12), np.linalg.inv(case.covariance))
    left = design.T @ design + linalg.block_diag(np.zeros((10, 10)), precision)
    solution = np.linalg.solve(left, design.T @ case.target.ravel())
    expected = np.zeros(len(own))
    expected[is_fixed] += solution[4:10]
    expected[is_random] += solution[10:]
    assert_same(posterior.deviations(case.marginal(Objective())).ravel(), expected)


@pytest.mark.parametrize("objective", [*OBJECTIVES, Objective(penalty=0.7)], ids=str)
@pytest.mark.parametrize("n_outlying", [0, 6])
@pytest.mark.parametrize("n_varying", [2, 4])
@pytest.mark.parametrize("is_skewed", [False, True])
def test_the_gradient_is_the_slope_of_the_deviance(objective, n_outlying, n_varying, is_skewed):
    is_skewed &= not objective.estimates_scale  # a GLM's scale is not the likelihood's to set
    at = problem(3, 12, n_varying, n_outlying, is_skewed).marginal(objective)
    for structure in (Diagonal(), Correlated(np.ones(n_varying))):
        moves = changes(structure, n_varying)
        expected = slopes(lambda moved: at.moved(moved).deviance, at.covariance, moves)
        assert_same(structure.sums(at.gradient), expected, 1e-6)


def dense_curvatures(case, objective, structure):
    """The expected tr(P V_a P V_b) and the average r'P V_a P V_b P r, with the scale profiled."""
    peer = case.dense(objective)
    information = peer.effects.T @ peer.projection @ peer.effects
    moves = np.array([np.kron(np.eye(len(case.columns)), move) for move in changes(structure)])
    products = moves @ information
    expected = np.einsum("aij,bji->ab", products, products)
    scores = peer.scores / np.sqrt(peer.scale)
    average = (moves @ scores) @ information @ (moves @ scores).T
    if objective.estimates_scale:
        traces = np.einsum("aii->a", products)
        squares = moves @ scores @ scores
        expected -= np.outer(traces, traces) / peer.df
        average -= np.outer(squares, squares) / peer.df
    return expected, average


@each_objective
@each_structure
@pytest.mark.parametrize(("n_outlying", "is_balanced"), [(0, True), (0, False), (6, False)])
def test_the_expected_curvature_is_fishers(objective, structure, n_outlying, is_balanced):
    case = problem(4, 30, n_outlying=n_outlying, is_balanced=is_balanced)
    found = expected_curvature(case.marginal(objective), structure)
    expected = dense_curvatures(case, objective, structure)[0]
    # What REML adds across groups is exact only where they are alike.
    assert relative_gap(found, expected) < (1e-7 if is_balanced or not objective.reml else 0.02)


@each_objective
@each_structure
@pytest.mark.parametrize(("n_outlying", "is_skewed"), [(0, False), (200, False), (200, True)])
def test_near_the_minimum_steps_use_the_observed_curvature(
    objective, structure, n_outlying, is_skewed
):
    """It leaves out products across groups, which are of order 1 / M, and the skew's square."""
    is_skewed &= not objective.estimates_scale
    case = problem(5, 2000, 2, n_outlying, is_skewed)
    case.columns[::2] /= 2  # the model is then wrong, so the expected curvature is too
    at = minimize(case.marginal(objective), structure, step_curvature, OptimizerSettings(1e-8))[0]
    observed = hessian(lambda moved: at.moved(moved).deviance, at.covariance, changes(structure))
    assert relative_gap(step_curvature(at, structure, 0.0), observed) < 0.02
    assert relative_gap(step_curvature(at, structure, np.inf), observed) > 0.1


@each_objective
@each_structure
def test_where_the_deviance_is_concave_steps_use_the_average_information(objective, structure):
    case = problem(6, 60, n_outlying=4)
    case.covariance *= 3
    at = case.marginal(objective)
    observed = hessian(lambda moved: at.moved(moved).deviance, at.covariance, changes(structure))
    expected, average = dense_curvatures(case, objective, structure)
    assert np.linalg.eigvalsh(observed)[0] < 0
    if not objective.estimates_scale:
        assert relative_gap((observed + expected) / 2, average) < (1e-4 if objective.reml else 0.05)
    assert relative_gap(step_curvature(at, structure, 0.0), average) < 0.05


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("n_outlying", [0, 6])
def test_satterthwaites_df_use_the_observed_hessian(reml, n_outlying):
    structure = Correlated(np.ones(2))
    start = problem(7, 20, n_outlying=n_outlying).marginal(Objective(reml))
    at = minimize(start, structure, step_curvature, OptimizerSettings(1e-10))[0]
    moves = changes(structure)

    def variances(covariance):
        return (at.moved(covariance).shared_root ** 2).sum(axis=1)

    observed = hessian(lambda moved: at.moved(moved).deviance, at.covariance, moves)
    gradients = slopes(variances, at.covariance, moves)
    errors = 2 * np.einsum("ak,ak->k", gradients, np.linalg.solve(observed, gradients))
    found = Satterthwaite.of(at, np.zeros(2, int), at.shared_root, np.inf)
    assert_same(found.df(np.eye(N_TERMS)), 2 * variances(at.covariance) ** 2 / errors, 2e-3)


def least_over_roots(function, moves, seed=0):
    """The minimum over covariances L L', for L a combination of the moves' lower triangles."""

    def of_root(parameters):
        root = np.tril(np.tensordot(parameters, moves, 1))
        return function(root @ root.T)

    starts = np.random.default_rng(seed).normal(size=(2, len(moves)))
    return min(optimize.minimize(of_root, start, method="BFGS").fun for start in starts)


@pytest.mark.parametrize("weight", [None, 0.0, 1.5], ids=["diagonal", "correlated", "penalised"])
@settings(max_examples=12)
@given(seed=st.integers(0, 999), size=st.integers(2, 3), rank=st.integers(0, 3))
def test_a_structures_best_step_is_the_minimum_of_its_model(weight, seed, size, rank):
    rng = np.random.default_rng(seed)
    structure = Diagonal() if weight is None else Correlated(np.full(size, 0.1), weight)
    moves = changes(structure, size)
    root = rng.normal(size=(size, rank))
    start = root @ root.T * moves.any(axis=0)
    factors = rng.normal(size=(6, size, size))
    information = factors @ factors.swapaxes(1, 2) / size
    curvature = np.einsum("gij,ajk,gkl,bli->ab", information, moves, information, moves)
    gradient = rng.normal(size=len(moves)) * np.sqrt(np.diag(curvature)) * 3

    def model(covariance):
        step = np.einsum("aij,ij->a", np.tril(moves), covariance - start)
        padded = covariance + 0.1 * np.eye(size)
        correlations = padded / np.sqrt(np.outer(np.diag(padded), np.diag(padded)))
        penalty = -(weight or 0.0) * np.log(np.linalg.det(correlations))
        return step @ gradient + step @ curvature @ step / 2 + penalty

    found, promised = structure.best(start, gradient, curvature, 1e-10)
    possible = model(start) - least_over_roots(model, moves, seed)
    assert np.linalg.eigvalsh(found)[0] > -1e-10
    assert_same(promised, model(start) - model(found))
    # A correlated step stops once a further one would add a thousandth.
    assert promised > possible * (1.0 if weight is None else 0.995) - 1e-6


def test_the_slope_of_the_correlation_penalty():
    structure = Correlated(np.array([0.1, 0.2, 0.05]), 1.5)
    covariance = problem(8, n_varying=3).covariance
    expected = slopes(structure.penalty, covariance, changes(structure, 3))
    assert_same(structure.sums(structure.penalty_slope(covariance)), expected, 1e-6)


@pytest.mark.parametrize("structure", [Diagonal(), Correlated(np.full(2, 0.02), 1.0)])
@pytest.mark.parametrize("seed", range(3))
def test_the_optimiser_reaches_the_penalised_minimum(structure, seed):
    start = problem(seed, 8, n_outlying=3).marginal(Objective(estimates_scale=True, penalty=0.2))

    def objective(covariance):
        return start.moved(covariance).deviance + structure.penalty(covariance)

    at, record = minimize(
        start.moved(np.eye(2)), structure, step_curvature, OptimizerSettings(1e-9)
    )
    assert record.converged
    assert objective(at.covariance) < least_over_roots(objective, changes(structure)) + 1e-6


@settings(max_examples=30)
@given(st.integers(0, 999), st.sampled_from([1, 5, 300]), st.integers(1, 5), st.integers(1, 4))
def test_the_group_solve_is_dense_algebra(seed, n_groups, n_rows, size):
    rng = np.random.default_rng(seed)
    effects = stacks.joined(rng.normal(size=(n_groups, n_rows, size)))
    table = stacks.joined(rng.normal(size=(n_groups, n_rows, 3)))
    root = rng.normal(size=(size, rng.integers(1, size + 1)))
    turned = effects.swapaxes(1, 2)
    for cells in (rng.exponential(size=(n_groups, size)), None):
        prior = root @ root.T + (0.0 if cells is None else cells[:, None] * np.eye(size))
        weights = np.linalg.inv(np.eye(n_rows) + effects @ prior @ turned)
        whitened, log_det = solve.whiten(table, effects, root, cells)
        assert_same(whitened.swapaxes(1, 2) @ whitened, table.swapaxes(1, 2) @ weights @ table)
        assert_same(log_det, -np.linalg.slogdet(weights)[1].sum())
        assert_same(solve.gain(effects, root, cells), prior @ turned @ weights)
    found = solve.posterior_root(effects, root)
    assert_same(found @ found.swapaxes(1, 2), prior - prior @ turned @ weights @ effects @ prior)


def test_under_a_vast_prior_the_group_solve_is_least_squares():
    effects = stacks.joined(np.random.default_rng(0).normal(size=(5, 4, 2)))
    assert_same(solve.gain(effects, 1e8 * np.eye(2)), np.linalg.pinv(effects))
    found = solve.posterior_root(effects, 1e8 * np.eye(2))
    assert_same(found @ found.swapaxes(1, 2), np.linalg.inv(effects.swapaxes(1, 2) @ effects))


def rows_and_groups():
    """Ten groups with known noise. The level and the first slope vary, and two cells lie out."""
    rng = np.random.default_rng(0)
    exog = np.dstack([np.ones((10, 12)), rng.normal(size=(10, 12, 2))])
    params = rng.normal(size=(10, 2)) @ [[1, 0.5, 0], [0, 0.7, 0]]
    params[[2, 7], 2] += 4
    endog = np.einsum("gij,gj->gi", exog, params) + rng.normal(size=(10, 12))
    model = ms.MOLAR(endog.ravel(), np.vstack(exog), np.repeat(np.arange(10), 12))
    fits = model.fit("individual", scale=1.0)._estimation.fits
    groups = first_groups(fits, Settings(), None)[0]
    return exog @ groups.coordinates.basis, endog.ravel(), groups


@pytest.mark.parametrize("cells", [[], [2], [2, 7]])
@pytest.mark.parametrize(
    ("covariance", "n_variances", "n_correlations"),
    [
        ([[1.0]], 0, 0),
        (np.diag([1.0, 0.0, 0.0]), 1, 0),
        (np.diag([1.0, 0.5, 0.0]), 1, 0),
        (np.diag([0.0, 0.5, 0.2]), 2, 0),
        ([[1.0, 0.4, 0.0], [0.4, 0.5, 0.0], [0.0, 0.0, 0.0]], 1, 1),
        (0.1 + 0.5 * np.eye(3), 2, 3),
    ],
)
def test_the_criterion_is_its_formula(cells, covariance, n_variances, n_correlations):
    columns, endog, groups = rows_and_groups()
    random = np.arange(3) < len(covariance)
    covariance = np.pad(covariance, (0, 3 - len(covariance)))
    outlying = np.zeros((10, 3), dtype=bool)
    outlying[cells, 2] = True
    model = Model(random, Objective(), outlying, covariance=covariance)
    found = criterion(Fit.of(groups, model, OptimizerSettings(0.0)), 20)

    own = linalg.block_diag(*columns)
    lengths = np.linalg.norm(own[:, outlying.ravel()], axis=0)
    fixed = np.hstack([np.linalg.qr(np.vstack(columns))[0], own[:, outlying.ravel()] / lengths])
    weights = np.linalg.inv(np.eye(120) + own @ np.kron(np.eye(10), covariance) @ own.T)
    information = fixed.T @ weights @ fixed
    params = np.linalg.solve(information, fixed.T @ weights @ endog)
    residual = endog - fixed @ params
    expected = residual @ weights @ residual + 117 * np.log(2 * np.pi)
    expected += np.linalg.slogdet(information)[1] - np.linalg.slogdet(weights)[1]
    effects = np.kron(np.eye(10), covariance) @ own.T @ weights @ residual
    ratios = params[3:] + effects[outlying.ravel()] * lengths
    expected += (np.log1p(ratios**2) + 1 - stats.chi2(1).expect(np.log)).sum()
    expected -= 2 * stats.bernoulli(len(cells) / 20).logpmf(outlying[:, 1:]).sum()
    expected += (n_variances + bool(cells)) * np.log(10) + n_correlations
    assert_same(found, expected, 1e-7)


def test_a_model_that_leaves_a_shared_term_unknown_is_ruled_out():
    outlying = np.tile([False, False, True], (10, 1))
    model = Model(np.arange(3) == 0, Objective(), outlying)
    assert criterion(Fit.of(rows_and_groups()[2], model, OptimizerSettings(0.1)), 20) == np.inf


def test_the_screen_charges_a_cell_what_it_adds_to_the_criterion():
    squares = np.full(500, 9.0)
    added = cells_penalty(np.append(squares, 30.0), 10_000) - cells_penalty(squares, 10_000)
    assert added_penalty(np.array(30.0), 0.05) == pytest.approx(added, abs=0.01)
