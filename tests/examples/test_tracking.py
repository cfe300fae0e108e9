"""The extended Kalman filter example."""

import re
import runpy
from pathlib import Path


def test_the_gate_keeps_false_echoes_out(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "tracking.py"), run_name="__main__")
    pattern = r"rejected +(\d+) .*\((\d+) were.*error +(\S+) m RMS, expected (\S+)"
    gated, open_ = (list(map(float, row)) for row in re.findall(pattern, capsys.readouterr().out))
    rejected, false, error, expected = gated
    assert false <= rejected <= false + 3
    assert error < 1.5 * expected and open_[2] > 2 * error
