"""The example that tracks many targets."""

import re
import subprocess
import sys
from pathlib import Path


def test_the_targets_are_held():
    command = [sys.executable, "-W", "error", Path(__file__).parents[2] / "examples" / "targets.py"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    pattern = r"(\d+) of (\d+) targets.* (\d+) tracks.*\n.*error (\S+) m RMS, expected (\S+)"
    held, targets, stray, error, expected = map(float, re.search(pattern, text).groups())
    assert held > 0.95 * targets > 200 and stray < 5
    assert 0.85 < error / expected < 1.15
