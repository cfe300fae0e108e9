"""The Mauna Loa example, beside a dense fit."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from oracle import Fit

EXAMPLE = Path(__file__).parents[2] / "examples" / "co2.py"


def test_the_trend_is_that_of_a_dense_fit(monkeypatch, tmp_path, capsys):
    pytest.importorskip("statsmodels")
    pytest.importorskip("matplotlib")
    example, seen = runpy.run_path(str(EXAMPLE)), []
    main, plot = example["main"], example["plot"]
    monkeypatch.setitem(main.__globals__, "plot", lambda *a: (seen.extend(a), plot(*a)))
    monkeypatch.setattr(sys, "argv", ["co2.py", str(tmp_path / "co2.png")])
    main()
    assert "2225 weeks" in capsys.readouterr().out
    assert (tmp_path / "co2.png").read_bytes().startswith(b"\x89PNG")

    year, ppm, curves, _ = seen
    hats = np.column_stack([np.interp(year, curves.knots, e) for e in np.eye(len(curves.knots))])
    cycle = example["cycle_design"](year)
    rows = (np.c_[cycle, hats, ppm] / example["NOISE"])[np.isfinite(ppm)]
    steps = np.pad(np.diff(np.eye(len(curves.knots)), axis=0), ((0, 0), (cycle.shape[1], 1)))
    rows = np.r_[rows, steps / example["STEP"]]
    dense, trend = Fit(rows[:, :-1], rows[:, -1]), np.c_[0 * cycle, hats]
    expected = trend @ dense.x, np.sqrt(np.sum(trend @ dense.P * trend, axis=1))
    np.testing.assert_allclose(curves.trend(year), expected, rtol=1e-10)
    assert 0.5 < curves.fit.variance_factor < 2
