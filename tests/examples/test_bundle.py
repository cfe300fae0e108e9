"""Bundle adjustment of the smallest Ladybug problem of Agarwal, Snavely, Seitz and Szeliski."""

import gzip

import numpy as np
import pytest

import sqrtfilt as sf


def project(z):
    """Each row has a camera's rotation, translation, focal length and distortion, then a point."""
    angle, point = np.sqrt((z[:, :3] ** 2).sum(axis=1, keepdims=True)), z[:, 9:]
    across = np.cross(axis := z[:, :3] / angle, point)
    moved = (
        point + np.sin(angle) * across + (1 - np.cos(angle)) * np.cross(axis, across) + z[:, 3:6]
    )
    flat = -moved[:, :2] / moved[:, 2:]
    r2 = (flat**2).sum(axis=1, keepdims=True)
    return (z[:, 6:7] * (1 + r2 * (z[:, 7:8] + r2 * z[:, 8:9])) * flat).ravel()


# Only the damping holds the scene in place, so the last steps have few digits.
@pytest.mark.filterwarnings("ignore::sqrtfilt.AccuracyWarning")
def test_levenberg_marquardt_with_priors_as_damping(data):
    numbers = np.array(gzip.decompress(data("bundle/ladybug-49-7776.txt.gz").read_bytes()).split())
    cameras, _, count = numbers[:3].astype(int)
    seen, x = np.split(numbers[3:].astype(float), [4 * count])
    (camera, point), y = (
        seen.reshape(-1, 4)[:, :2].T.astype(int),
        seen.reshape(-1, 4)[:, 2:].ravel(),
    )
    g = 9 * cameras
    at = np.c_[9 * camera[:, None] + np.arange(9), g + 3 * point[:, None] + np.arange(3)]
    rows, radius = at.repeat(2, axis=0), 1e4

    residual = y - project(x[at])
    assert round(residual @ residual / 2, 2) == 850912.46
    for _ in range(50):
        z, h = np.asfortranarray(x[at]), 1e-8
        J = np.column_stack([project(z + h * 1j * e).imag / h for e in np.eye(12)])
        variance = radius / np.bincount(rows.ravel(), (J**2).ravel())
        step = sf.multigroup_lstsq(
            residual,
            A_global=J[:, :9],
            columns=rows[:, :9],
            A_local=J[:, 9:],
            group=point.repeat(2),
            global_variance=variance[:g],
            local_variance=variance[g:].reshape(-1, 3, 1) * np.eye(3),
        ).x
        after, linear = y - project((x + step)[at]), residual - (J * step[rows]).sum(axis=1)
        gain, hoped = (residual @ residual - r @ r for r in (after, linear))
        radius /= max(1 / 3, 1 - (2 * gain / hoped - 1) ** 3) if gain > 0 else 4
        if gain > 0:
            x, residual = x + step, after
        print(_, radius, residual @ residual / 2)
        if residual @ residual / 2 < 13344.295:
            break
    assert 13344.2 < residual @ residual / 2 < 13344.295
