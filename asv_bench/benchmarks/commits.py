"""Plain times, which `asv continuous` compares between two commits in one run."""

from typing import Any, ClassVar

import sqrtfilt as sf

from .duel import Side, best_times
from .multigroup import ours as multigroup
from .networks import groups, sessions
from .recursive import ours as rolling
from .recursive import regression
from .statespace import problem
from .updates import Problem


def smoothing() -> Side:
    model, y = problem(6, 3, 5000, 0.05)
    return Side(list, lambda: sf.StateSpace(**model).smooth(y), list, len(y))


WORK = {
    "update (128, 1)": lambda: Problem(128, 1, False).cholesky(),
    "update (256, 32)": lambda: Problem(256, 32, False).cholesky(),
    "downdate (256, 2)": lambda: Problem(256, 2, True).cholesky(),
    "B1D": lambda: multigroup(groups(5000, 3, 20, 12)),
    "B1B3D": lambda: multigroup(sessions(20)),
    "rolling": lambda: rolling(*regression(20, 10_000), 250),
    "smooth": smoothing,
}


class OwnTime:
    param_names: ClassVar[list[str]] = ["work"]
    params: ClassVar[list[list[Any]]] = [list(WORK)]

    def track_time(self, work: str) -> float:
        return best_times(WORK[work]())[0]

    track_time.unit = "seconds"
