"""Write a bandit that holds every binary reward. Run with molarstats 0.1.0: format version 1."""

from pathlib import Path

import numpy as np
from statsmodels.genmod.families import Binomial

from molarstats.bandit import MOLARBandit

rng, n = np.random.default_rng(0), 2500
contexts = rng.integers(-2, 3, (n, 2))
rewards = 1.0 * (contexts @ [1.0, -0.5] + rng.logistic(size=n) > 0)
policy = MOLARBandit(2, family=Binomial(), seed=0)
policy.warm_start(np.arange(n) % 4, contexts, rewards)
policy.save(Path(__file__).with_name("binary_bandit_v1.molar"))
