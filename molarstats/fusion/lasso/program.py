"""The paper's constrained l1 program, for a shared vector when groups have too few rows.

    minimise    the sum of each group's cost times the l1 norm of its deviation, and the same for
                the shared vector,
    subject to  every group's score, and the overall score, within its limit,
                no deviation in the anchor group, and |shared - initial|_1 <= radius.

Few variables are non-zero and few constraints bind, so it is solved on a working set that grows
until no constraint is violated and no variable would lower the objective.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from molarstats.arrays import Bools, Floats
from molarstats.deferred import optimize
from molarstats.errors import MolarError, import_extra
from molarstats.linalg.roots import apply

_TOLERANCE = 1e-6
_VIOLATION_PENALTY = 1e4
_ADDED_PER_GROUP = 15


@dataclass(frozen=True)
class Program:
    """The data of the program. In `limits` and `costs` (M,), the anchor's entry is the shared one.

    Attributes
    ----------
    gram, moment : (M, d, d) and (M, d)
        X'X / n and X'y / n.
    shares : (M,)
        n / N.
    bound : float or None
        The optional limit on each deviation's Euclidean norm.
    unit : float
        The response was divided by this, so that the radius does not depend on its units.
    """

    gram: Floats
    moment: Floats
    shares: Floats
    limits: Floats
    costs: Floats
    anchor: int
    initial: Floats
    radius: float
    bound: float | None = None
    unit: float = 1.0

    def scores(self, unknowns: Floats, moment: Floats | float) -> Floats:
        """Scores (M, d), with the overall one in the anchor's row.

        `unknowns` (M, d) holds the deviations, with the shared vector in the anchor's row.
        """
        params = unknowns + unknowns[self.anchor]
        params[self.anchor] = unknowns[self.anchor]
        scores = apply(self.gram, params) - moment
        scores[self.anchor] = self.shares @ scores
        return scores

    def transposed_scores(self, multipliers: Floats) -> Floats:
        """The transpose of `scores`, applied to multipliers (M, d)."""
        own = multipliers.copy()
        own[self.anchor] = 0.0
        products = apply(self.gram, own + np.outer(self.shares, multipliers[self.anchor]))
        products[self.anchor] = products.sum(axis=0)
        return products


def solve_program(program: Program, guess: Bools) -> Floats:
    """Return the deviations (M, d), with the shared vector in the anchor's row.

    `guess` marks entries that are probably not zero. Constraints that cannot all be met are
    violated as little as possible.
    """
    variables = guess.copy()
    variables[program.anchor] |= program.initial != 0
    constraints = variables.copy()
    limits = program.limits[:, None]
    while True:
        unknowns, multipliers, of_radius = _solve_restricted(program, variables, constraints)
        violation = np.abs(program.scores(unknowns, program.moment)) / limits - 1
        costs = np.repeat(program.costs[:, None], guess.shape[1], axis=1)
        costs[program.anchor] += of_radius
        saving = np.abs(program.transposed_scores(multipliers)) / costs - 1
        new_constraints = _worst(violation, constraints)
        new_variables = _worst(saving, variables)
        if not new_constraints.any() and not new_variables.any():
            return unknowns
        variables |= new_variables | new_constraints
        constraints |= new_constraints


def _worst(excess: Floats, present: Bools) -> Bools:
    excess = np.where(present, 0.0, excess)
    kept = np.sort(excess, axis=1)[:, -min(_ADDED_PER_GROUP, excess.shape[1])]
    return (excess > _TOLERANCE) & (excess >= kept[:, None])


def _solve_restricted(
    program: Program, variables: Bools, constraints: Bools
) -> tuple[Floats, Floats, float]:
    """Solve on a working set. Returns unknowns, score multipliers, and the radius's multiplier."""
    unknowns = np.zeros(variables.shape)
    multipliers = np.zeros(variables.shape)
    if not variables.any():
        return unknowns, multipliers, 0.0
    owner, term = np.nonzero(variables)
    scores = _score_matrix(program, variables, constraints)
    offset = program.scores(unknowns, program.moment)[constraints]
    limits = program.limits[np.nonzero(constraints)[0]]
    pick = sparse.eye(len(owner), format="csr")[owner == program.anchor]
    initial = program.initial[term[owner == program.anchor]]
    n_rows = len(limits)
    n_shared = len(initial)
    # Columns: positive parts, negative parts, distances from the initial vector, violations.
    slack = -sparse.eye(n_rows, n_rows + 1)
    distance = -sparse.eye(n_shared)
    total = sparse.csr_matrix(np.ones((1, n_shared)))
    blocks = [
        [scores, -scores, None, slack],
        [-scores, scores, None, slack],
        [pick, -pick, distance, None],
        [-pick, pick, distance, None],
        [None, None, total, -sparse.eye(1, n_rows + 1, n_rows)],
    ]
    matrix = sparse.bmat(blocks, format="csc")
    upper = np.concatenate([limits - offset, limits + offset, initial, -initial, [program.radius]])
    unit = program.costs.max()
    costs = program.costs[owner] / unit
    violations = np.append(np.full(n_rows, _VIOLATION_PENALTY), _VIOLATION_PENALTY**0.5)
    costs = np.concatenate([costs, costs, np.zeros(n_shared), violations])
    if program.bound is None:
        found = optimize.linprog(costs, A_ub=matrix, b_ub=upper, method="highs")
        if not found.success:
            raise MolarError(f"The l1 program failed ({found.message}). Try method='adaptive'.")
        solution = found.x
        duals = -found.ineqlin.marginals
    else:
        solution, duals = _solve_conic(program, owner, costs, matrix, upper)
    unknowns[variables] = solution[: len(owner)] - solution[len(owner) : 2 * len(owner)]
    multipliers[constraints] = unit * (duals[:n_rows] - duals[n_rows : 2 * n_rows])
    return unknowns, multipliers, float(unit * duals[len(upper) - 1])


def _score_matrix(program: Program, variables: Bools, constraints: Bools) -> sparse.spmatrix:
    """The part of the linear map `Program.scores` that the working set needs."""
    anchor = program.anchor
    row_of = np.cumsum(constraints).reshape(constraints.shape) - 1
    column_of = np.cumsum(variables).reshape(variables.shape) - 1
    blocks = [(anchor, anchor, np.tensordot(program.shares, program.gram, 1))]
    for m, gram in enumerate(program.gram):
        if m != anchor:
            blocks += [(m, m, gram), (m, anchor, gram), (anchor, m, program.shares[m] * gram)]
    entries = []
    for owner, other, full in blocks:
        rows, columns = np.nonzero(np.outer(constraints[owner], variables[other]))
        entries.append((full[rows, columns], row_of[owner, rows], column_of[other, columns]))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_matrix((values, (rows, columns)), (constraints.sum(), variables.sum()))


def _solve_conic(
    program: Program, owner: Floats, costs: Floats, matrix: sparse.spmatrix, upper: Floats
) -> tuple[Floats, Floats]:
    clarabel = import_extra("clarabel", "conic", "deviation_bound")
    size = len(costs)
    signed = (sparse.eye(len(owner), size) - sparse.eye(len(owner), size, len(owner))).tocsr()
    rows, right = [matrix, -sparse.eye(size)], [upper, np.zeros(size)]
    cones = [clarabel.NonnegativeConeT(len(upper) + size)]
    for m in np.setdiff1d(owner, [program.anchor]):
        own = signed[owner == m]
        rows += [sparse.csr_matrix((1, size)), -own]
        right += [np.array([program.bound]), np.zeros(own.shape[0])]
        cones.append(clarabel.SecondOrderConeT(own.shape[0] + 1))
    options = clarabel.DefaultSettings()
    options.verbose = False
    found = clarabel.DefaultSolver(
        sparse.csc_matrix((size, size)), costs, sparse.vstack(rows, format="csc"),
        np.concatenate(right), cones, options,
    ).solve()  # fmt: skip
    if "Solved" not in str(found.status):
        raise MolarError(f"The l1 program failed ({found.status}). Raise deviation_bound.")
    return np.array(found.x), np.array(found.z)
