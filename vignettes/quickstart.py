# %% [markdown]
# # Quickstart
#
# How does a firm's investment follow its market value and its stock of capital? Grunfeld's data
# ship with statsmodels. Their ten post-war years give each of 11 firms too few rows for a good
# regression of its own.

# %%
import numpy as np  # noqa: F401 (the formula uses it)
import statsmodels.api as sm

import molarstats as ms

data = sm.datasets.grunfeld.load_pandas().data.query("year >= 1945")
model = ms.ols("np.log(invest) ~ np.log(value) + np.log(capital)", data, groups="firm")
result = model.fit()
print(result.summary())

# %% [markdown]
# A market value 1% higher goes with about 0.8% more investment. The firms differ in their level of
# investment, but these years show no clear difference in their slopes, so the fit takes those to be
# common. Here is each firm's own slope beside its final one, whose interval allows for differences
# too small to be seen.

# %%
cells = result.tidy().query("term == 'np.log(value)'").set_index("group")
print(cells[["individual", "individual_std_error", "estimate", "std_error"]].round(2))
figure = result.plot_forest("np.log(value)")

# %% [markdown]
# Does sharing help? `compare` predicts held-out years. The methods that share, `molar` and
# `adaptive`, have a lower squared error than separate regressions or one pooled regression.

# %%
print(ms.compare(model).round(3))
