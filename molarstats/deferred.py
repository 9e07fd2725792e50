"""Large modules that a linear fit does not need, each imported when it is first used.

Together they take longer to import than the rest of the package, and a third of its memory.
"""

import importlib
import warnings
from functools import cached_property
from types import ModuleType
from typing import Any


class _Module:
    def __init__(self, name: str):
        self._name = name

    @cached_property
    def _module(self) -> ModuleType:
        with warnings.catch_warnings():  # statsmodels would put its filters before the user's
            return importlib.import_module(self._name)

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # doctest and the like probe every global
            raise AttributeError(attribute)
        return getattr(self._module, attribute)


interpolate = _Module("scipy.interpolate")
optimize = _Module("scipy.optimize")
sparse_linalg = _Module("scipy.sparse.linalg")
stats = _Module("scipy.stats")
sm_contrast = _Module("statsmodels.stats.contrast")
sm_families = _Module("statsmodels.genmod.families")
sm_glm = _Module("statsmodels.genmod.generalized_linear_model")
sm_linear = _Module("statsmodels.regression.linear_model")
sm_multitest = _Module("statsmodels.stats.multitest")
convergence = _Module("molarstats.convergence")
