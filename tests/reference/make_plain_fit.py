"""Writes plain_fit_v1.molar. Run in this folder, with a release that saves in format 1."""

import molarstats as ms

data = ms.simulate.regression(n_groups=6, n_rows=20, n_terms=1, sparsity=0, seed=0).data
ms.ols("y ~ x1", data, "group").fit().save("plain_fit_v1.molar")
