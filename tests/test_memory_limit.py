"""The memory limit, on made-up trees of control groups."""

import math

import pytest
from helpers import FORMULA

import molarstats as ms
from molarstats.design import limits
from molarstats.design.cgroups import cgroup_limit

V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
OWN, MOUNTS, UNLIMITED = "proc/self/cgroup", "proc/self/mountinfo", 2**63 - 4096
TREES = {
    "none": ({}, math.inf),
    "version 2 container": ({OWN: "0::/", f"{V2}/memory.max": 500}, 500),
    "version 2 without a limit": ({OWN: "0::/", f"{V2}/memory.max": "max"}, math.inf),
    "version 2 job, limited above its step": (
        {OWN: "0::/job/step", f"{V2}/job/step/memory.max": "max", f"{V2}/job/memory.max": 300,
         f"{V2}/other/memory.max": 7},
        300,
    ),
    "version 1 job": (
        {OWN: "5:cpu:/other\n4:memory:/slurm/job\n0::/", f"{V1}/memory.limit_in_bytes": UNLIMITED,
         f"{V1}/slurm/job/memory.limit_in_bytes": 200, f"{V1}/other/memory.limit_in_bytes": 7},
        200,
    ),
    "version 1 container, under the host's name": (
        {OWN: "4:memory:/docker/abc", f"{V1}/memory.limit_in_bytes": 400},
        400,
    ),
    "part of a tree, mounted elsewhere": (
        {OWN: "4:cpu,memory:/pod/app", "groups/app/memory.limit_in_bytes": 100,
         MOUNTS: "9 8 0:2 /pod /groups rw shared:1 - cgroup cgroup rw,cpu,memory"},
        100,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", TREES)
def test_the_lowest_limit_above_the_process_counts(tmp_path, name):
    files, expected = TREES[name]
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    assert cgroup_limit(str(tmp_path)) == expected


def test_a_model_is_held_to_that_limit(data, monkeypatch):
    monkeypatch.setattr(limits, "cgroup_limit", lambda: 2_000_000)
    with pytest.raises(ms.MolarError, match="over the limit of 1.5 MB"):
        ms.ols(FORMULA, data.sample(50_000, replace=True, random_state=0), "g")
