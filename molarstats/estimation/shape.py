"""The negative binomial's alpha, by the marginal likelihood of whatever model a method fits.

The fit and alpha take turns. Given a fit, alpha maximises Laplace's approximation to the likelihood
with the random effects and the outlying cells integrated out. For the plain mixed model the turns
end at the joint maximum, which glmer.nb finds by refitting in a line search.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from molarstats.arrays import Floats
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.random_effects import deviation_root
from molarstats.groupfit.fits import Quadratic
from molarstats.groupfit.fitting import relinearizer
from molarstats.groupfit.source import RowSource
from molarstats.hierarchy.solve import posterior_root, whiten
from molarstats.linalg.roots import apply, row_squares

_RIDGE = 1e-9  # relative; keeps a cell that its group cannot estimate out of the determinant


def alpha_interval(estimation: Estimation, alpha: float = 0.05) -> tuple[float, float] | None:
    """Wald's 1 - `alpha` limits for the estimated alpha, taken on the log scale as in glmmTMB.

    None if it was given, came out as zero, or was saved without its standard error.
    """
    error, family = estimation.options.log_alpha_error, estimation.schema.family
    if error is None or family is None:
        return None
    factor = np.exp(min(-special.ndtri(alpha / 2) * error, 700.0))
    return float(family.alpha / factor), float(family.alpha * factor)


def objective_at(
    fit_at: Callable[[float], Estimation], source_at: Callable[[float], RowSource], point: float
) -> Callable[[float], float]:
    """Minus twice the log likelihood, by log alpha. Each value costs two passes over the rows."""
    fit = fit_at(float(np.exp(point)))
    params, outlying, kept = fit.fusion.params, fit.fusion.deviates, fit.schema.kept

    def at(log_alpha: float, root: Floats | None = None) -> tuple[Quadratic, RowSource]:
        source = source_at(float(np.exp(log_alpha)))
        source = source if kept.all() else source.take_terms(kept)
        relinearize = relinearizer(source)
        assert relinearize is not None
        return relinearize(params, root), source

    def score(quadratic: Quadratic) -> Floats:
        residual = quadratic.target - apply(quadratic.root, params)
        return apply(quadratic.root.swapaxes(1, 2), residual)

    # What is integrated out: the random effects, and the outlying cells with an all but flat prior.
    random, first = deviation_root(fit.fits, fit.fusion), at(point)[0]
    widths = outlying / np.sqrt(_RIDGE * row_squares(first.root.swapaxes(1, 2))).clip(1e-150)
    cells = (np.eye(len(random)) * widths[:, None])[:, :, outlying.any(axis=0)]
    moves = np.concatenate([np.broadcast_to(random, (len(cells), *random.shape)), cells], axis=2)
    unit = np.eye(moves.shape[2])
    posterior = moves @ posterior_root(first.root @ moves, unit) if moves.size else None
    tilt = at(point, posterior)[0].tilt
    first_score = score(first)

    def objective(log_alpha: float) -> float:
        quadratic, source = at(log_alpha)
        constants = source.totals().constants
        assert constants is not None
        total = quadratic.deviance(params).sum() + constants.sum()
        if tilt is not None:
            effects = quadratic.root @ moves
            back = (moves @ posterior_root(effects, unit)).swapaxes(1, 2)
            step = apply(back, score(quadratic) - first_score)  # the modes follow alpha
            total += whiten(effects, effects, unit)[1]
            total -= np.vdot(step, step + 2 * apply(back, tilt))
        return float(total)

    return objective
