"""A part on its worker: eliminating it, and keeping it."""

import contextlib
import dataclasses
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._caching import cached_property
from .._core import native
from .._inputs.arrays import Array
from .._inputs.labels import Indices
from .._multigroup.part import Contribution, Part
from .._multigroup.problem import Method, Multigroup, OnSingular


class Fingerprint(NamedTuple):
    """Another instruction set changes the factor's checksum, and the sizes only by rounding."""

    labels: int
    sizes: Array
    isa: str
    factor: int


@dataclasses.dataclass
class _Kept:
    """What stays on a worker."""

    part: Part
    contribution: Contribution
    places: Indices
    names: list[str]

    def __sizeof__(self) -> int:
        return self.part.factor.nbytes + self.contribution.packed.nbytes

    def outline(self) -> Part:
        """Enough of the part to lay out a fit."""
        none = np.zeros(0, np.int64)
        return dataclasses.replace(self.part, spans=none, columns=none, factor=np.zeros(0))

    @cached_property
    def fingerprint(self) -> Fingerprint:
        part, norms = self.part, self.contribution.errors[0]
        labels = zlib.crc32(ascii(part.labels).encode())
        sizes = np.array([part.factor.size, part.observations, *norms])
        return Fingerprint(labels, sizes, native.isa, zlib.crc32(part.factor.data))

    def checked(self, number: int, first: Fingerprint) -> Part:
        own = self.fingerprint
        if not (
            (own.labels, own.sizes.shape) == (first.labels, first.sizes.shape)
            and np.allclose(own.sizes, first.sizes, 1e-11, 0)
            and (own.isa != first.isa or own.factor == first.factor)
        ):
            raise RuntimeError(
                f"part {number} gave other rows when it was loaded again, after a worker was lost; "
                "each part must always give the same"
            )
        return self.part


class _Keeper(Multigroup):
    """Its `add` only eliminates."""

    def _take(
        self,
        parts: Sequence[Part],
        contributions: Iterable[Contribution],
        places: Indices,
        names: list[str],
    ) -> None:
        self.kept = _Kept(parts[0], next(iter(contributions)), places, names)


@contextlib.contextmanager
def naming(number: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise type(error)(f"in part {number}: {error}") from None


def eliminate(
    load: Any, number: int, n_global: int, method: Method, on_singular: OnSingular
) -> _Kept:
    if not isinstance(rows := load() if callable(load) else load, Mapping):
        raise TypeError(
            f"part {number} must give a dict of the keywords of add, not {type(rows).__name__}"
        )
    keeper = _Keeper(n_global, method=method)
    keeper._on_singular = on_singular
    with naming(number):
        keeper.add(**rows)
    return keeper.kept


def report_of(kept: _Kept) -> tuple[_Kept, Fingerprint]:
    return dataclasses.replace(kept, part=kept.outline()), kept.fingerprint


def run_job(kept: _Kept, number: int, fingerprint: Fingerprint, job: Callable[[Part], Any]) -> Any:
    return job(kept.checked(number, fingerprint))
