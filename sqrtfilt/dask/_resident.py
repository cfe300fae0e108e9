"""Running functions on the workers that hold some objects, so that those never travel."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from distributed import Client, Future, wait

_PATIENCE = 0.5  # seconds between looks for a lost worker


def _await(future: Future, client: Client, holder: str) -> bool:
    """Whether the task ended while its worker was still there."""
    while True:
        try:
            wait(future, timeout=_PATIENCE)
            return True
        except TimeoutError:
            if holder not in client.nthreads():
                return False


def _submit(
    client: Client, function: Callable[..., Any], kept: Future, arguments: Sequence[Any]
) -> tuple[Future, str]:
    """The task is tied to the holder, since Dask would otherwise move `kept` to an idle worker."""
    while True:
        wait(kept)
        if kept.status != "finished":
            kept.result()  # it raises
        if holders := client.who_has([kept]).get(kept.key):
            task = client.submit(function, kept, *arguments, workers=holders[:1], pure=False)
            return task, holders[0]


def visit(
    client: Client, function: Callable[..., Any], calls: Sequence[tuple[Future, Sequence[Any]]]
) -> Iterator[Any]:
    """Yield function(kept, *arguments) for each call, in order. If a worker is lost, Dask makes its
    objects again elsewhere, and their calls are repeated there."""
    ahead = 4 * max(sum(client.nthreads().values()), 1)
    running: dict[int, tuple[Future, str]] = {}
    submitted = 0
    try:
        for k, call in enumerate(calls):
            while submitted < min(k + ahead, len(calls)):
                running[submitted] = _submit(client, function, *calls[submitted])
                submitted += 1
            while True:
                task, holder = running[k]
                if _await(task, client, holder):
                    try:
                        yield task.result(timeout=60 * _PATIENCE)
                        break
                    except TimeoutError:
                        if holder in client.nthreads():
                            continue
                task.cancel()
                running[k] = _submit(client, function, *call)
            del running[k]
    finally:
        for task, _ in running.values():
            task.cancel()
