"""A part on its worker: eliminating it, and keeping it."""

import contextlib
import dataclasses
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._caching import cached_property
from .._core import native
from .._inputs.arrays import Array
from .._inputs.labels import Indices
from .._multigroup.part import Part, Share
from .._multigroup.problem import Multigroup, OnSingular


class Fingerprint(NamedTuple):
    """Another instruction set changes the factor's checksum, and the sizes only by rounding."""

    labels: int
    sizes: Array
    isa: str
    factor: int


@dataclasses.dataclass
class _Kept:
    """What stays on a worker."""

    share: Share

    def __sizeof__(self) -> int:
        return self.share.parts[0].factor.nbytes + self.share.contributions[0].packed.nbytes

    @cached_property
    def columns(self) -> Indices:
        """The global parameters that the part touches."""
        part = self.share.parts[0]
        return np.unique(np.concatenate([part.columns, part.loose_columns.ravel()]))

    def outline(self) -> Part:
        """Enough of the part to lay out a fit, with each of its columns once."""
        part, none = self.share.parts[0], np.zeros(0, np.int64)
        return dataclasses.replace(part, spans=none, columns=self.columns, factor=np.zeros(0))

    @cached_property
    def fingerprint(self) -> Fingerprint:
        part, norms = self.share.parts[0], self.share.contributions[0].errors[0]
        labels = zlib.crc32(self.columns.data, zlib.crc32(ascii(part.labels).encode()))
        labels = zlib.crc32(ascii(self.share.names).encode(), labels)
        sizes = np.array([part.factor.size, part.observations, *norms])
        return Fingerprint(labels, sizes, native.isa, zlib.crc32(part.factor.data))

    def checked(self, number: int, first: Fingerprint) -> Part:
        """The part, as if there were no global parameters but its `columns`."""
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
        places = np.zeros(self.columns.max(initial=-1) + 1, np.int64)
        places[self.columns] = np.arange(len(self.columns))
        return self.share.parts[0].renumbered(places)


class _Keeper(Multigroup):
    """Its `add` only eliminates."""

    def _take(self, share: Share) -> None:
        self.kept = _Kept(share)


@contextlib.contextmanager
def naming(number: int) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise type(error)(f"in part {number}: {error}") from None


def eliminate(load: Any, number: int, settings: dict[str, Any], on_singular: OnSingular) -> _Kept:
    if not isinstance(rows := load() if callable(load) else load, Mapping):
        raise TypeError(
            f"part {number} must give a dict of the keywords of add, not {type(rows).__name__}"
        )
    keeper = _Keeper(**settings)
    keeper._on_singular = on_singular
    with naming(number):
        keeper.add(**rows)
    return keeper.kept


def report_of(kept: _Kept) -> tuple[Share, Fingerprint]:
    return dataclasses.replace(kept.share, parts=[kept.outline()]), kept.fingerprint


def run_job(kept: _Kept, number: int, fingerprint: Fingerprint, job: Callable[[Part], Any]) -> Any:
    return job(kept.checked(number, fingerprint))
