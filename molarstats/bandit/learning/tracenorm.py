"""Multitask least squares with a trace-norm penalty, which favours coefficients of low rank."""

import numpy as np

from molarstats.arrays import TINY
from molarstats.fusion.base import Fusion, Settings
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.noise import unmoderated
from molarstats.linalg.roots import apply

_MOST_STEPS = 5000


def trace_norm(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    """Minimise the groups' sum of RSS / 2n, plus c sigma sqrt((M + d) / n) times the trace norm.

    Uses accelerated proximal gradient steps; n is the mean group size in the penalty.
    """
    sizes = np.maximum(fits.nobs, 1.0)
    sigma = np.sqrt(np.average(unmoderated(fits).dispersion, weights=sizes))
    size = sigma * np.sqrt((fits.n_groups + fits.n_terms) / sizes.mean())
    penalty = (settings.penalty or 0.0) * size
    transposed = fits.root.swapaxes(1, 2) / sizes[:, None, None]
    gram = transposed @ fits.root
    moment = apply(transposed, fits.target)
    rate = 1 / max(np.linalg.eigvalsh(gram).max(), TINY)
    params = ahead = np.zeros_like(moment)
    converged = False
    for step in range(_MOST_STEPS):
        left, values, right = np.linalg.svd(ahead - rate * (apply(gram, ahead) - moment), False)
        previous = params
        params = (left * np.maximum(values - rate * penalty, 0.0)) @ right
        if converged := bool(np.abs(params - ahead).max() <= 1e-8 * np.abs(params).max()):
            break
        ahead = params + step / (step + 3) * (params - previous)
    return Fusion(params, params.mean(axis=0), np.ones(params.shape, dtype=bool), converged)
