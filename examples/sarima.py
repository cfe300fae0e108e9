"""A seasonal ARIMA for the CO2 at Mauna Loa: its fit, a check of its residuals, and a forecast.

    pip install statsmodels matplotlib
    python examples/sarima.py [sarima.png] [--compare]

The data are those of Keeling and Whorf (2004), as kept in statsmodels, which also brings SciPy for
the search. They are averaged by month, and five months are missing. With B for the step back, the
model is

    (1 - phi B) (1 - B) (1 - B^12) y = (1 + theta B) (1 + Theta B^12) e.
"""

import argparse
import sys
import time
import warnings
from typing import Any

import numpy as np

import sqrtfilt as sf

PERIOD, LAGS = 12, 24


def seasonal(first: float, second: float) -> np.ndarray:
    """The coefficients of (1 + first B) (1 + second B^12)."""
    return np.r_[1, first, np.zeros(PERIOD - 2), second, first * second]


def sarima(phi: float, theta: float, Theta: float, variance: float) -> sf.StateSpace:
    """The state has the last 13 values of y, of which nothing is known at first. After them come
    the states of an ARMA process for the differences, which starts stationary."""
    past = PERIOD + 1
    n = 2 * past + 1
    H = np.r_[-seasonal(-1, -1)[1:], 1, np.zeros(past)]
    F = np.zeros((n, n))
    F[0] = H
    F[1:past, : past - 1] = np.eye(past - 1)
    F[past:-1, past + 1 :] = np.eye(past)
    F[past, past] = phi
    G = np.r_[np.zeros(past), seasonal(theta, Theta)]
    return sf.StateSpace(F, H, Q=variance, R=0.0, G=G, stationary=slice(past, n))


def most_likely(y: np.ndarray) -> np.ndarray:
    from scipy.optimize import minimize

    def parameters(free: np.ndarray) -> np.ndarray:
        return np.r_[0.999 * np.tanh(free[:3]), np.exp(free[3])]

    start = [0, 0, 0, np.log(np.nanvar(np.diff(y[PERIOD:] - y[:-PERIOD])))]
    found = minimize(
        lambda free: -sarima(*parameters(free)).loglike(y) / len(y),
        start,
        method="L-BFGS-B",
        options={"ftol": 1e-12},
    )
    if not found.success:
        raise ValueError(f"the search failed: {found.message}")
    return parameters(found.x)


def check_residuals(z: np.ndarray) -> None:
    """If the model is right, they are independent and standard normal."""
    from scipy.stats import chi2

    z = z[~np.isnan(z)]
    lags = np.arange(1, LAGS + 1)
    correlations = np.array([z[k:] @ z[:-k] for k in lags]) / (z @ z)
    statistic = len(z) * (len(z) + 2) * np.sum(correlations**2 / (len(z) - lags))
    print(f"{len(z)} residuals: mean {z.mean():.2f}, std {z.std():.2f}, largest {abs(z).max():.1f}")
    print(f"Ljung-Box test of {LAGS} lags: p = {chi2.sf(statistic, LAGS - 3):.2f}")


def plot(co2: Any, filtered: sf.FilteredStates, path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5.5), layout="constrained")
    upper, lower = figure.subplots(2, height_ratios=[2, 1])
    forecast = filtered.forecast(5 * PERIOD)
    months, y = forecast.to_frame("y").index, forecast.y[:, 0]
    band = 2 * np.sqrt(forecast.y_covariance[:, 0, 0])
    upper.plot(co2[-10 * PERIOD :], ".", color="0.45", label="measured")
    upper.plot(months, y, color="C0", label="forecast ± 2σ")
    upper.fill_between(months, y - band, y + band, color="C0", alpha=0.25, linewidth=0)
    upper.set(title="CO₂ at Mauna Loa", ylabel="parts per million")
    upper.legend(frameon=False)
    lower.plot(filtered.to_frame("standardized_innovation"), ".", color="0.45", markersize=3)
    lower.set(xlabel="year", ylabel="standardised residual")
    figure.savefig(path, dpi=110)


def report(who: str, parameters: np.ndarray, loglike: float, seconds: float) -> None:
    print(f"{who}: log-likelihood {loglike:.4f} in {1000 * seconds:.0f} ms")
    print("  phi {:.3f}, theta {:.3f}, Theta {:.3f}, variance {:.4f}".format(*parameters))


def compare(y: np.ndarray) -> None:
    """statsmodels counts log(2 pi) / 2 for each diffuse state, and sqrtfilt does not."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    model = SARIMAX(y, order=(1, 1, 1), seasonal_order=(0, 1, 1, PERIOD), use_exact_diffuse=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        began = time.perf_counter()
        parameters = model.fit(disp=False, return_params=True)
        seconds = time.perf_counter() - began
    loglike = model.loglike(parameters) + (PERIOD + 1) * np.log(2 * np.pi) / 2
    report("statsmodels", parameters, loglike, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plot", nargs="?", default="sarima.png", help="the picture to write")
    parser.add_argument("--compare", action="store_true", help="fit it by statsmodels too")
    options = parser.parse_args()
    try:
        import scipy.optimize  # noqa: F401  (so that its import is not timed)
        from statsmodels.datasets import co2

        monthly = co2.load_pandas().data["co2"].resample("MS").mean()
        began = time.perf_counter()
        parameters = most_likely(monthly.to_numpy())
        seconds = time.perf_counter() - began
        filtered = sarima(*parameters).filter(monthly)
        report("sqrtfilt", parameters, filtered.loglike, seconds)
        if options.compare:
            compare(monthly.to_numpy())
        check_residuals(filtered.standardized_innovation[:, 0])
        plot(monthly, filtered, options.plot)
    except ImportError as error:
        sys.exit(f"error: {error}; run pip install statsmodels matplotlib")
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    print(f"wrote {options.plot}")


if __name__ == "__main__":
    main()
