"""Running functions on the workers that hold some objects, so that those never travel."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from distributed import Client, Future, wait

_PATIENCE = 0.5  # seconds between looks for a lost worker

Call = tuple[Future, Sequence[Any]]


class _Task(NamedTuple):
    """A task costs more than most calls do, so it makes several."""

    future: Future
    holder: str
    numbers: list[int]


def _call_each(function: Callable[..., Any], arguments: Callable[[], Any], *kept: Any) -> list[Any]:
    return [function(own, *rest) for own, rest in zip(kept, arguments(), strict=True)]


class _Visit:
    def __init__(self, client: Client, function: Callable[..., Any], calls: Sequence[Call]) -> None:
        self.client, self.function, self.calls = client, function, calls
        self.threads = client.nthreads()
        self.running: deque[_Task] = deque()

    def submit(self, numbers: Sequence[int]) -> None:
        """A task is tied to the holder, since Dask would otherwise move objects to idle workers."""
        while numbers:
            kept = {k: self.calls[k][0] for k in numbers}
            wait([*kept.values()])
            for future in kept.values():
                if future.status not in ("finished", "pending", "lost"):
                    future.result()  # it raises
            holders, held = self.client.who_has([*kept.values()]), defaultdict(list)
            for k, future in kept.items():
                held[next(iter(holders.get(future.key) or ()), "")].append(k)
            numbers = held.pop("", [])
            for holder, all_own in held.items():
                count = min(self.threads.get(holder, 1), len(all_own))
                for own in (all_own[first::count] for first in range(count)):
                    # Dask would search a list for keys, but leaves a method alone.
                    arguments = [self.calls[k][1] for k in own].copy
                    given = self.function, arguments, *map(kept.get, own)
                    future = self.client.submit(_call_each, *given, workers=[holder], pure=False)
                    self.running.append(_Task(future, holder, own))

    def collect(self) -> dict[int, Any]:
        """The results of the oldest task; or none, if it has had to start again."""
        task = self.running[0]
        while True:
            try:
                wait(task.future, timeout=_PATIENCE)
                results = task.future.result(timeout=60 * _PATIENCE)
                return dict(zip(self.running.popleft().numbers, results, strict=True))
            except TimeoutError:
                if task.holder not in self.client.nthreads():
                    self.running.popleft().future.cancel()
                    self.submit(task.numbers)
                    return {}


def visit(
    client: Client, function: Callable[..., Any], calls: Sequence[Call], each: int | None = None
) -> Iterator[Any]:
    """Yield function(kept, *arguments) for each call, in order. With `each`, no more than twice
    that many results for each thread are held at a time. If a worker is lost, Dask makes its
    objects again elsewhere, and their calls are repeated there."""
    tasks, submitted = _Visit(client, function, calls), 0
    wave = each * max(sum(tasks.threads.values()), 1) if each else len(calls)
    found: dict[int, Any] = {}
    try:
        for k in range(len(calls)):
            while submitted < min(k + wave + 1, len(calls)):
                tasks.submit(range(submitted, submitted := min(submitted + wave, len(calls))))
            while k not in found:
                found |= tasks.collect()
            yield found.pop(k)
    finally:
        for task in tasks.running:
            task.future.cancel()
