"""The example of precise point positioning, on a simulated and on a real day."""

import importlib
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sqrtfilt as sf

EXAMPLE = Path(__file__).parents[2] / "examples" / "gnss.py"
HEADER = "seconds,satellite,arc,ex,ey,ez,wet_mapping,code,phase,code_sigma,phase_sigma\n"
ROW = "0,G05,0,0.6,0,0.8,1.2,100.5,101.25,0.6,0.01\n"

# Station ESBC on day 177 of 2020, by dense QR of the whole day.
SHIFT, SHIFT_STD = [-0.5377759, 0.4444213, 0.3209241], [2.9876e-3, 2.1976e-3, 3.9051e-3]
DELAYS = {
    0: [0.1605096, 4.6602e-3],
    72: [0.1426245, 3.2188e-3],
    144: [0.1815091, 3.5249e-3],
    216: [0.1906781, 3.1968e-3],
    285: [0.2397679, 5.1263e-3],
}


def run(folder, *arguments):
    command = [sys.executable, "-W", "error::UserWarning", EXAMPLE, *arguments]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder)


def rows(result, title):
    assert (result.returncode, result.stderr) == (0, "")
    return np.array(
        [line.split() for line in re.findall(rf"{title} \(m\)(.*)", result.stdout)], float
    )


@pytest.mark.parametrize(
    ("form", "clock"),
    [(sf.SRIFilter, 1e12), (sf.SRCFilter, 1e12), (sf.UDFilter, 1e12), (sf.SRIFilter, np.inf)],
)
def test_the_real_day(form, clock, data, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    gnss, path = importlib.import_module("gnss"), data("gnss/ppp.csv")
    day = gnss.Day(gnss.read_epochs(path), form, clock_variance=clock)
    smoothed, (culprit, w) = day.smooth()
    np.testing.assert_allclose(smoothed[[*DELAYS]], [*DELAYS.values()], rtol=0, atol=1e-7)
    for _, g in day.smoother.backward():
        np.testing.assert_allclose([g.x[2:5], g.std[2:5]], [SHIFT, SHIFT_STD], rtol=0, atol=1e-7)
    _, seconds, satellite, arc = path.read_text().splitlines()[1 + 1206].split(",")[:4]
    assert culprit == f"the phase of {satellite} arc {arc} at {seconds} s"
    assert abs(w) == pytest.approx(6.1133, abs=1e-4)
    assert clock == np.inf or day.filter.chi2 == pytest.approx(1324.849351, abs=1e-5)


@pytest.mark.parametrize("form", ["sri", "ud"])
def test_the_simulated_blunder_and_truth_are_found(form, tmp_path):
    result = run(tmp_path, "--form", form)
    errors = (rows(result, "position shift") - rows(result, "true shift")) / rows(result, "std")
    assert 0.3 < np.abs(errors[1]).max() < 3
    before, after = re.findall(r"after smoothing (\S+), for (.*)", result.stdout)
    assert float(before[0]) > 8 and float(after[0]) < 4.5
    assert re.findall(r"took out (.*),", result.stdout) == [before[1]]
    assert (tmp_path / "gnss.png").exists() or "pip install matplotlib" in result.stdout


def test_ranges_saved_by_a_spreadsheet_in_another_order(data, tmp_path):
    header, *lines = (
        data("gnss/ppp.csv").read_text().replace(",", ";").replace(".", ",").splitlines()
    )
    (tmp_path / "day.csv").write_bytes("\r\n".join([header, *lines[::-1]]).encode("utf-16"))
    np.testing.assert_allclose(rows(run(tmp_path, "day.csv"), "shift")[0], SHIFT, atol=2e-7)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEADER, "no ranges"),
        (HEADER.replace("arc,", ""), "once: arc"),
        (HEADER + ROW.replace("0.01", "0"), "line 2: phase_sigma must be a positive"),
        (HEADER + ROW.replace("G05", ""), "line 2: a row needs a satellite"),
        (HEADER + ROW.replace("0.8", "8"), "unit vector"),
        (HEADER + ROW + ROW, "G05 arc 0 has more than one row at 0 s"),
    ],
)
def test_a_bad_file_gets_one_clear_line(tmp_path, text, words):
    (tmp_path / "day.csv").write_text(text)
    result = run(tmp_path, "day.csv")
    assert result.returncode == 1 and words in result.stderr and "Traceback" not in result.stderr
