"""Saving an object to a file, and loading it. docs/reference/formats.md describes the file."""

import contextlib
import os
import stat
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, BinaryIO, cast

from .stored import Stored

if TYPE_CHECKING:
    import sqrtfilt as sf

    _Filter = sf.SRIFilter | sf.SRCFilter | sf.UDFilter
    Saved = (
        sf.Cholesky | _Filter | sf.Smoother[Any] | sf.FilterBank | sf.Multigroup | sf.MultigroupFit
    )
else:
    Saved = Stored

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


def _flush_to_disk(descriptor: int) -> None:
    if sys.platform == "darwin":  # its fsync leaves the data in the drive's cache
        import fcntl

        with contextlib.suppress(OSError):  # not every file system can do more
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _rename(draft: str, target: str) -> None:
    """Windows refuses while either file is open, as it may be for a moment to a virus scanner."""
    for pause in (0.01, 0.1, 0.3, 1.0) if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    os.replace(draft, target)


@contextlib.contextmanager
def _replacing(path: str) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` once it is whole and on the disk."""
    target = os.path.realpath(path)
    old = os.stat(target).st_mode if os.path.exists(target) else None
    if not os.path.basename(path) or (old is not None and not stat.S_ISREG(old)):
        raise ValueError(f"path must name a regular file, unlike {path!r}")
    folder = os.path.dirname(target)
    draft = os.path.join(folder, f".sqrtfilt-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, "xb") as file:
            if old is not None and sys.platform != "win32":  # a read-only draft would stay there
                os.chmod(draft, stat.S_IMODE(old))
            yield file
            file.flush()
            _flush_to_disk(file.fileno())
        _rename(draft, target)
    except BaseException as error:
        with contextlib.suppress(OSError):
            os.remove(draft)
        if isinstance(error, OSError) and error.filename == draft:
            raise OSError(error.errno, error.strerror, path) from None
        raise
    with contextlib.suppress(OSError):  # not every file system can flush a directory
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _flush_to_disk(descriptor)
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


def load(path: "str | os.PathLike[str]") -> Saved:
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
    return cast("Saved", obj)
