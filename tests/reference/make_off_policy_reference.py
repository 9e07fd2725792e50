"""Write a log, and the values that Open Bandit Pipeline finds in it. Needs obp==0.3.3."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from obp import ope
from sklearn.linear_model import Ridge

rng, n = np.random.default_rng(0), 400
x, instance = rng.normal(size=(n, 2)).round(2), rng.integers(0, 2, n)
expected = 1 + x @ np.array([[1.0, -0.5, 0.0], [0.0, 0.5, -1.0]]) + 0.2 * instance[:, None]
logging = np.where(np.arange(3) == (x[:, :1] > 0), 0.6, 0.2)
target = np.where(np.arange(3) == expected.argmax(axis=1)[:, None], 0.8, 0.1)
arm = np.array([rng.choice(3, p=row) for row in logging])
reward = rng.normal(expected[np.arange(n), arm], 0.5).round(2)
probability = logging[np.arange(n), arm]
predicted = np.empty((n, 3))
for out in (np.arange(n) % 3 == fold for fold in range(3)):
    for k in range(3):
        rows = ~out & (arm == k)
        features = np.column_stack([x, instance])
        predicted[out, k] = Ridge().fit(features[rows], reward[rows]).predict(features[out])
predicted = predicted.round(3)

estimators = {
    "ips": ope.InverseProbabilityWeighting(),
    "snips": ope.SelfNormalizedInverseProbabilityWeighting(),
    "dr": ope.DoublyRobust(),
}
values = {
    scope: {
        name: estimator.estimate_policy_value(
            reward=reward[rows],
            action=arm[rows],
            position=np.zeros(rows.sum(), dtype=int),
            pscore=probability[rows],
            action_dist=target[rows, :, None],
            estimated_rewards_by_reg_model=predicted[rows, :, None],
        )
        for name, estimator in estimators.items()
    }
    for scope, rows in {"overall": instance >= 0, "0": instance == 0, "1": instance == 1}.items()
}
log = pd.DataFrame({"instance": instance, "arm": arm, "reward": reward, "probability": probability})
for name, array in (("x", x), ("target", target), ("predicted", predicted)):
    log[[f"{name}{k}" for k in range(array.shape[1])]] = array
log.to_csv(Path(__file__).with_name("off_policy_log.csv"), index=False)
Path(__file__).with_name("off_policy_values.json").write_text(json.dumps(values, indent=1) + "\n")
