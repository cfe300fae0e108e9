"""The example that merges many days."""

import re
import subprocess
import sys
from pathlib import Path

EXAMPLE = Path(__file__).parents[2] / "examples" / "global_solution.py"


def test_the_bad_day_is_found():
    command = [sys.executable, "-W", "error", EXAMPLE]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    (_, before), (factor, after) = re.findall(r"factor (\S+), worst error (\S+)", text)
    assert "2024-07-29 fits worst" in text
    assert abs(float(factor) - 1) < 0.02 and float(after) < 3.5 < float(before)
