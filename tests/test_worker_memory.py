"""A task on a cluster's worker uses its freed arrays again, and leaves the worker as it was."""

import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import resource
import numpy as np
from dask_outliers.engine.partitions import Job

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(250_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print(faults(), Job(lambda: (Job(int).run(), faults())[1]).run(), faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has this setting")
def test_a_task_asks_for_its_pages_once():
    as_a_worker = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], env=as_a_worker, text=True)
    before, within, after = map(int, output.split())
    assert 5 * within < min(before, after)
