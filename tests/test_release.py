"""A program written against the last release keeps working, and keeps its numbers."""

import json

import numpy as np
import pytest
from fixtures import record_release

RELEASED = json.loads(record_release.RECORD.read_text())


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_released_calls_still_bind(name):
    now, before = record_release.signatures()[name], RELEASED["signatures"][name]
    if before is None:
        assert now is None
        return
    positional = [entry for entry in before if entry[1] != "KEYWORD_ONLY"]
    required = [entry[0] for entry in before if entry[2] is None]  # these may gain a default
    now = [[name, kind, None if name in required else default] for name, kind, default in now]
    assert now[: len(positional)] == positional
    assert all(entry in now for entry in before)
    assert all(entry[2] is not None for entry in now if entry not in before)


def test_methods_keep_their_released_estimates():
    for name, params in record_release.estimates().items():
        # With a threshold, the default's estimates may move within their standard errors.
        limit = {"linear molar": 0.003, "logistic molar": 0.04}.get(name, 1e-6)
        np.testing.assert_allclose(params, RELEASED["estimates"][name], atol=limit, err_msg=name)
