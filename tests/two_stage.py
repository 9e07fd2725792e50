"""Two-stage samples with informative weights, whose true coefficients are known."""

import numpy as np
import pandas as pd
from scipy import linalg, special

import molarstats as ms

BY_CLUSTERS = ms.Survey("w", clusters="school", strata="pair")


def draw(
    seed, n_groups=12, n_schools=24, n_pupils=15, n_terms=3, spread=0.05, outlier=0.0, binary=False,
    spanning=False,
):  # fmt: skip
    """Return the sample, the formula and the populations' coefficients.

    Schools come in strata of two. Those with a high effect are sampled more often, and so are
    pupils whose error has the sign of x1. Slopes also vary by school, and x2 is a school's.
    With `spanning`, every school has pupils of all groups.
    """
    rng = np.random.default_rng(seed)
    truth = np.append(0.0, np.full(n_terms, 0.4)) + spread * rng.normal(
        size=(n_groups, n_terms + 1)
    )
    truth[:, 0] += 0.3 * rng.normal(size=n_groups)
    truth[0, 1] += outlier
    school = np.repeat(np.arange(n_groups * n_schools), n_pupils)
    n = len(school)
    group = np.arange(n) % n_groups if spanning else school // n_schools
    effect, school_chance = _tilted(rng, n_groups * n_schools)
    tilt, pupil_chance = _tilted(rng, n)
    x = rng.normal(size=(n, n_terms))
    x[:, 1] = rng.normal(size=len(effect))[school]
    clustering = rng.uniform(0.2, 0.7, n_groups)[group]
    shared = effect[school] + 0.4 * rng.normal(size=len(effect))[school] * x[:, 0]
    error = clustering * shared + np.sqrt(1 - clustering**2) * tilt * np.sign(x[:, 0])
    mean = truth[group, 0] + np.einsum("ij,ij->i", x, truth[group, 1:])
    if binary:  # errors of exactly logistic law, so that the marginal model holds
        error /= np.sqrt(1 + (0.4 * clustering * x[:, 0]) ** 2)
        y = (mean + special.logit(special.ndtr(error)) > 0).astype(int)
    else:
        y = mean + error
    names = [f"x{k + 1}" for k in range(n_terms)]
    populations = 10 ** rng.uniform(0, 3, n_groups)[group]
    data = pd.DataFrame(x, columns=names).assign(
        y=y, g=group, school=school, pair=school // 2,
        w=populations / school_chance[school] / pupil_chance,
    )  # fmt: skip
    return data, "y ~ " + " + ".join(names), truth


def _tilted(rng, size):
    """Standard normal values, each sampled with a chance that grows with it."""
    values = rng.normal(size=4 * size + 100)
    chance = 0.2 + 0.6 * special.ndtr(values)
    kept = np.flatnonzero(rng.random(len(values)) < chance)[:size]
    return values[kept], chance[kept]


def with_fay(data, n_replicates=16):
    """Add Fay's replicate weights, and return the Survey that names them."""
    signs = linalg.hadamard(n_replicates)[:, 1 + data.pair % (n_replicates - 1)].T
    factors = 1 + 0.5 * signs * (2 * (data[["school"]].to_numpy() % 2) - 1)
    weights = pd.DataFrame(factors * data[["w"]].to_numpy(), data.index).add_prefix("rep")
    return data.join(weights), ms.Survey("w", replicates=weights.columns, method="fay", rho=0.5)


def with_plausible_values(data, seed, n=5, doubt=0.06):
    """Measuring moves each group's coefficients by `doubt`, and each draw moves them as far again.

    Rubin's rules hold exactly for such values.
    """
    rng = np.random.default_rng(seed)
    columns = data.filter(regex=r"^x\d").assign(constant=1.0).to_numpy()
    moves = doubt * rng.normal(size=(data.g.max() + 1, columns.shape[1], n + 1))
    noise = np.einsum("ij,ijk->ik", columns, moves[data.g])
    values = data[["y"]].to_numpy() + noise[:, :1] + noise[:, 1:]
    names = [f"pv{k + 1}" for k in range(n)]
    return data.join(pd.DataFrame(values, data.index, names)), {"y": names}
