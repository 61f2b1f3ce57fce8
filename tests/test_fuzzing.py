"""A quick run of fuzzing.py, in a process of its own for the sake of its caps."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(os.name != "posix", reason="needs limits on resources")
def test_damaged_input_gives_results_and_data_errors_only():
    command = [sys.executable, Path(__file__).with_name("fuzzing.py"), "200"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    results = [int(count) for count in re.findall(r"(\d+) results", done.stdout)]
    assert len(results) == 3
    assert all(0 < count < 200 for count in results)
