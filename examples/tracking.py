"""An extended Kalman filter on range and bearing that gates out false echoes."""

import numpy as np

import sqrtfilt as sf

STEPS, DT = 300, 1.0
F = np.eye(4) + DT * np.eye(4, k=2)
G = np.vstack([DT**2 / 2 * np.eye(2), DT * np.eye(2)])  # how an acceleration moves the state
Q = 0.2**2
R = np.array([5.0, 0.004]) ** 2  # range in metres, bearing in radians
GATE = 13.8  # chi-square with 2 degrees of freedom exceeds this once in 1000


def measure(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Range and bearing from the origin, and their derivatives."""
    east, north = x[:2]
    r = np.hypot(east, north)
    H = np.array([[east / r, north / r, 0, 0], [north / r**2, -east / r**2, 0, 0]])
    return np.array([r, np.arctan2(east, north)]), H


def track(gate: float) -> None:
    rng = np.random.default_rng(7)
    truth = np.array([-1500.0, 3000, 10, 0])
    f = sf.UDFilter([-1450, 3050, 0, 0], [100**2, 100**2, 20**2, 20**2])
    squares, false, rejected = 0.0, 0, 0
    for _ in range(STEPS):
        truth = F @ truth + G @ rng.normal(0, Q**0.5, 2)
        y = measure(truth)[0] + rng.normal(0, R**0.5)
        if rng.random() < 0.05:
            y[0] += rng.uniform(100, 500)
            false += 1

        f.predict(F, Q, G=G)
        predicted, H = measure(f.x)
        y[1] = predicted[1] + (y[1] - predicted[1] + np.pi) % (2 * np.pi) - np.pi  # the nearer turn
        if f.innovation(H, y, R, predicted=predicted).nis < gate:
            f.update(H, y, R, predicted=predicted)
        else:
            rejected += 1
        squares += np.sum((f.x - truth)[:2] ** 2)
    print(
        f"gate {gate:4}: rejected {rejected:2} of {STEPS} echoes ({false} were false); position "
        f"error {np.sqrt(squares / STEPS):4.1f} m RMS, expected {np.hypot(*f.std[:2]):.1f} m"
    )


if __name__ == "__main__":
    track(GATE)
    track(np.inf)
