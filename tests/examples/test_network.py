"""The VLBI example, on simulated and on real delays."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from oracle import Fit

import sqrtfilt as sf

EXAMPLE = Path(__file__).parents[2] / "examples" / "network.py"
HEADER = "hour,station1,station2,residual_m,sigma_m,kx,ky,kz,wet1,wet2\n"

# Shifts and standard deviations in mm for IVS session 15AUG04XA, by dense QR.
STATIONS = {
    "HART15M": [42.69, 4.64, 1.65, 3.83, 1.99, 3.06],
    "HOBART26": [-37.06, -30.96, 90.67, 3.75, 2.61, 4.14],
    "KATH12M": [-49.27, -60.75, 116.34, 3.21, 2.84, 3.00],
    "NYALES20": [7.29, -24.14, 15.65, 1.87, 0.95, 3.65],
    "SESHAN25": [-60.17, -58.83, -53.83, 2.90, 3.71, 3.74],
    "WARK12M": [-2.90, -45.58, 69.96, 5.11, 2.35, 4.76],
    "WETTZ13N": [52.66, -42.67, -8.79, 1.96, 0.82, 2.41],
    "YARRA12M": [-69.21, -22.00, 110.53, 2.87, 3.06, 3.45],
}


def run(*arguments):
    command = [sys.executable, "-W", "error", EXAMPLE, *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def table(result, indent=""):
    assert (result.returncode, result.stderr) == (0, "")
    rows = re.findall(rf"^{indent}([A-Z0-9]+)((?: +-?\d+\.\d\d)+)$", result.stdout, re.MULTILINE)
    return {name: [float(cell) for cell in cells.split()] for name, cells in rows}


@pytest.mark.parametrize("arguments", [[], ["--reference", "STATION4"]])
def test_the_simulated_truth_is_found(arguments):
    result = run(*arguments)
    shift, std, truth = np.split(np.array([*table(result).values()]), 3, axis=1)
    assert max(map(float, re.findall(r"(?:at most|share of) (\S+)", result.stdout))) < 1e-6
    assert len(shift) == 8 and std.max() < 10
    assert 1 < np.abs((shift - truth) / std).max() < 4


def test_real_delays(data):
    result = run(data("vlbi/delays.csv"))
    assert table(result) == STATIONS
    figures = re.findall(r"(?:chi2|log det P) (-?[\d.]+)", result.stdout)
    expected = [26631.41154, *[9221.31258, -5684.16408] * 2]
    np.testing.assert_allclose(np.array(figures, float), expected, rtol=0, atol=1.1e-5)
    assert "without the 152 " in result.stdout and "RMS 14.05 mm" in result.stdout


def test_real_delays_as_b3d(data, monkeypatch, elimination):
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    import network

    delays = network.read_delays(data("vlbi/delays.csv"))
    model = network.Model(delays, "WETTZELL")
    first = network.MultigroupSolution(model, delays, False, elimination)
    outliers = np.abs(delays.residual - model.design(delays) @ first.x) > 4 * delays.sigma
    second = network.MultigroupSolution(model, delays, outliers, elimination)
    for station, expected in STATIONS.items():
        found = 1000 * np.append(second.x[model.shift(station)], second.std[model.shift(station)])
        assert found.round(2).tolist() == expected
    assert outliers.sum() == 152 and round(second.fit.logdet, 5) == -5684.16408
    for solution, chi2 in ((first, 26631.41154), (second, 9221.31258)):
        if elimination == "qr":
            assert round(solution.fit.chi2, 5) == chi2
        else:
            with pytest.warns(sf.AccuracyWarning, match="chi2"):
                assert solution.fit.chi2 == pytest.approx(chi2, rel=0.01)


def test_the_leverages_of_real_delays(data, monkeypatch, elimination):
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    import network

    delays = network.read_delays(data("vlbi/delays.csv"))
    model = network.Model(delays, "WETTZELL")
    fit = network.MultigroupSolution(model, delays, False, elimination).fit
    splines, constants = model.partials(delays)
    segment, w0, w1 = sf.linear_spline(delays.hour, model.knots)
    blocks = {"A_segment": w0[:, None] * splines, "A_next": w1[:, None] * splines}
    found = fit.postfit(
        delays.residual, A_global=constants, **blocks, segment=segment, weights=delays.sigma**-2
    )
    rows = np.r_[model.design(delays) / delays.sigma[:, None], model.steps() / network.WANDER]
    Q = scipy.linalg.qr(rows, mode="economic")[0][: len(delays)]
    np.testing.assert_allclose(found.leverage, (Q**2).sum(axis=1), rtol=0, atol=1e-12)


@pytest.mark.parametrize("source", ["simulated", "real"])
def test_the_reduced_solution_is_a_dense_refit(data, monkeypatch, source):
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    import network

    files = [data("vlbi/delays.csv")] if source == "real" else []
    delays = network.read_delays(*files) if files else network.simulate()[0]
    model = network.Model(delays, "WETTZELL" if files else "STATION1")
    fit = network.Solution(model, delays)
    reduced = network.ReducedSolution(model, fit.filter)

    rows = np.c_[model.design(delays), delays.residual] / delays.sigma[:, None]
    rows = np.r_[rows[~fit.outliers], np.pad(model.steps(), ((0, 0), (0, 1))) / network.WANDER]
    kept = np.array(["zenith" not in name for name in model.names])
    H, y = rows[:, :-1], rows[:, -1]
    refit = Fit(H[:, kept], y)
    sensitivity = -scipy.linalg.lstsq(H[:, kept], H)[0]
    variance = refit.P.diagonal().copy()
    for station in model.stations:
        # Each step of the walk moves all the later knots, and the first moves them all.
        effects = np.cumsum(sensitivity[:, model.zenith(station)[::-1]], axis=1)
        variance += (effects[:, -1] * network.ZENITH_SIGMA) ** 2
        variance += np.sum((effects[:, :-1] * network.WANDER) ** 2, axis=1)
        np.testing.assert_allclose(reduced.sensitivity[station][kept], effects[:, -1], atol=1e-9)
    np.testing.assert_allclose(reduced.x[kept], refit.x, rtol=0, atol=1e-8)
    np.testing.assert_allclose(reduced.std[kept] ** 2, refit.P.diagonal(), rtol=1e-10)
    np.testing.assert_allclose(reduced.consider_std[kept] ** 2, variance, rtol=1e-10)

    for station, printed in table(run(*files), indent="  ").items():
        columns = 1000 * reduced.x, 1000 * reduced.std, 1000 * reduced.consider_std
        shown = [a[model.shift(station)] for a in (*columns, reduced.sensitivity[station])]
        np.testing.assert_allclose(printed, np.ravel(shown), atol=0.00501)
        model.free.remove(station)
    assert not model.free


def test_delays_saved_by_a_spreadsheet(data, tmp_path):
    text = data("vlbi/delays.csv").read_text().replace(",", ";").replace(".", ",")
    (tmp_path / "delays.csv").write_bytes((text + ";;\n").replace("\n", "\r\n").encode("utf-16"))
    assert table(run(tmp_path / "delays.csv")) == STATIONS


ROW = "1.5,A,B,-14193.25,0.01,0,0,1,1.125,1\n"
SEMICOLONS = (HEADER + ROW).replace(",", ";")


@pytest.mark.parametrize(
    "text",
    [
        'Session 15AUG04XA; "draft\nhour, day, and so on\n\n' + HEADER + ROW,
        "Delays, by station, in metres\n" + SEMICOLONS,
        HEADER + "h,,,[m],[m],1,1,1,-,-\n" + ROW,
        HEADER.replace("residual_m", "Residual m") + ROW,
        HEADER + ROW.replace("-14193.25", '"-14,193.25"'),
        SEMICOLONS.replace("14193", "14'193"),
        SEMICOLONS.replace(".", ",").replace("14193", "14.193"),
        SEMICOLONS.replace(".", ",").replace("14193", "14\u202f193"),
    ],
)
def test_titles_units_and_thousands_separators(monkeypatch, tmp_path, text):
    monkeypatch.syspath_prepend(EXAMPLE.parent)
    import vlbi

    (tmp_path / "delays.csv").write_text(text, "utf-8")
    delays = vlbi.read_delays(tmp_path / "delays.csv")
    assert [*delays.hour, *delays.residual, *delays.wet[0]] == [1.5, -14193.25, 1.125, 1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "line 1: the header"),
        (HEADER, "no delays"),
        (HEADER.replace("kz", "k3"), "once: kz"),
        (HEADER + "1,A,B,0.1,0.01,0,0,1,1\n", "line 2: there are 9 cells"),
        (HEADER + "\n1,A,B,0.1,-0.01,0,0,1,1,1\n", "line 3: sigma_m must be a positive"),
        (HEADER + "1,A,B,x,0.01,0,0,1,1,1\n", "residual_m must be a finite number, not 'x'"),
        (HEADER + "# note\n#REF!,A,B,0.1,0.01,0,0,1,1,1\n", "line 3: hour must be"),
        (SEMICOLONS.replace("14193.25", "14,193"), "line 2: residual_m is '-14,193', where ','"),
        (HEADER + ROW.replace("14193", "14,193"), "thousands separators"),
        (HEADER + "1,A,A,0.1,0.01,0,0,1,1,1\n", "two different stations"),
        (HEADER + "1,A,B,0.1,0.01,0,0,1,1,1\n", "do not determine"),
    ],
)
def test_a_bad_file_gets_one_clear_line(tmp_path, text, words):
    (tmp_path / "delays.csv").write_text(text)
    result = run(tmp_path / "delays.csv")
    assert result.returncode == 1 and words in result.stderr and "Traceback" not in result.stderr
