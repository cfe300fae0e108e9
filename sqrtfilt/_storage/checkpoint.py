"""Saving an object to a file, and loading it. docs/reference/formats.md describes the file."""

import contextlib
import os
import stat
import sys
from collections.abc import Iterator
from typing import Any, BinaryIO

from .stored import Stored

_CLASSES = (
    "Cholesky",
    "SRIFilter",
    "SRCFilter",
    "UDFilter",
    "Smoother",
    "FilterBank",
    "Multigroup",
    "MultigroupFit",
)


def _savable(name: str) -> type[Stored] | None:
    """The public class of that name, which is part of the format."""
    return getattr(sys.modules["sqrtfilt"], name) if name in _CLASSES else None


def _as_path(path: Any) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"path must be a string or a path, not {type(path).__name__}")
    return os.fsdecode(path)


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` once it is whole and on the disk."""
    target = os.path.realpath(path)
    old = os.stat(target).st_mode if os.path.exists(target) else None
    if path.endswith(os.sep) or (old is not None and not stat.S_ISREG(old)):
        raise ValueError(f"path must name a regular file, unlike {path!r}")
    folder = os.path.dirname(target)
    draft = os.path.join(folder, f".sqrtfilt-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            if old is not None:
                os.chmod(draft, stat.S_IMODE(old))
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.remove(draft)
        if isinstance(error, OSError) and error.filename == draft:
            raise OSError(error.errno, error.strerror, path) from None
        raise
    with contextlib.suppress(OSError):  # not every file system can flush a directory
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def save(path: "str | os.PathLike[str]", obj: object) -> None:
    """Write a `Cholesky`, a filter, a bank, a `Smoother`, a `Multigroup` or its fit to a file.

    The file is an ``.npz`` with no pickled data, and opens in every later release on any machine.
    It is written at exactly this path, and atomically: a failure leaves any older file as it was.
    """
    from .archive import write_archive

    name = type(obj).__name__
    if _savable(name) is not type(obj) or not isinstance(obj, Stored):
        raise TypeError(
            f"obj must be one of {', '.join(_CLASSES)}, not {name}; other objects, and "
            "subclasses, can be pickled"
        )
    state = obj._file_state()
    with _replacing(_as_path(path)) as file:
        write_archive(file, name, state)


def load(path: "str | os.PathLike[str]") -> Any:
    """Return the object that `save` wrote to this file. No code in the file is run.

    Raises
    ------
    ValueError
        If the file is truncated, foreign, inconsistent, or from a newer release. It says which.
    """
    from .archive import UnusableError, read_archive

    try:
        with open(name := _as_path(path), "rb") as file:
            kind, state = read_archive(file)
        if (cls := _savable(kind)) is None:
            raise UnusableError(f"holds a {kind!r}, which needs a newer release; upgrade sqrtfilt")
        obj = cls.__new__(cls)
        try:
            obj.__setstate__(state)
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
            raise UnusableError(f"is inconsistent: {error}") from error
    except UnusableError as error:
        raise ValueError(f"{name!r} {error}") from error.__cause__
    return obj
