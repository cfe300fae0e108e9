"""A state of plain values as an .npz archive. Nothing that is read is trusted."""

import json
import math
import os
import zipfile
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from .._inputs.limits import require_memory
from .stored import VERSION

_MARK, _MANIFEST = "sqrtfilt_format", "manifest"
_TYPES = ("f8", "f4", "i8", "b1", "u1")
_ZIP_HEADER = 30  # bytes before the name of the first member
_CHUNK = 1 << 24


class UnusableError(Exception):
    """Its message follows the name of the file."""


def _outline(value: Any, name: str, members: dict[str, list[NDArray[Any]]]) -> Any:
    """`value` for JSON, with each array moved to the member that its keys name."""
    if isinstance(value, np.ndarray):
        members[name].append(value)
        return {"shape": value.shape}
    if isinstance(value, dict):
        return {k: _outline(v, f"{name}.{k}".lstrip("."), members) for k, v in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_outline(item, name, members) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _write_member(archive: zipfile.ZipFile, name: str, arrays: Sequence[NDArray[Any]]) -> None:
    dtype = arrays[0].dtype.newbyteorder("<")
    shape = arrays[0].shape if len(arrays) == 1 else (sum(array.size for array in arrays),)
    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        npy.write_array_header_1_0(member, header)
        for array in arrays:
            member.write(np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data)


def write_archive(file: BinaryIO, kind: str, state: dict[str, Any]) -> None:
    members: dict[str, list[NDArray[Any]]] = defaultdict(list)
    fields = {key: value for key, value in state.items() if key != "version"}
    manifest = json.dumps({"class": kind, "state": _outline(fields, "", members)})
    with zipfile.ZipFile(file, "w") as archive:
        _write_member(archive, _MARK, [np.array(state["version"], np.int64)])
        _write_member(archive, _MANIFEST, [np.frombuffer(manifest.encode("ascii"), np.uint8)])
        for name, arrays in members.items():
            _write_member(archive, name, arrays)


def _read_member(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    """The member as a flat array. Its size is checked before anything is allocated."""
    entry = archive.getinfo(f"{name}.npy")
    with archive.open(entry) as member:
        if npy.read_magic(member) != (1, 0):
            raise ValueError(f"{name} has an unknown header")
        shape, fortran, dtype = npy.read_array_header_1_0(member)
        if dtype.str[1:] not in _TYPES or fortran:
            raise ValueError(f"{name} is not a C-ordered array of plain numbers")
        if math.prod(shape) * dtype.itemsize != entry.file_size - member.tell():
            raise ValueError(f"{name} does not have the size that it states")
        array = np.empty(math.prod(shape), dtype)
        for start in range(0, array.nbytes, _CHUNK):
            array.view(np.uint8)[start : start + _CHUNK] = np.frombuffer(member.read(_CHUNK), "u1")
    return array.astype(dtype.newbyteorder("="), copy=False)


def _filled(value: Any, name: str, archive: zipfile.ZipFile, left: dict[str, NDArray[Any]]) -> Any:
    """The reverse of _outline. `left` has what remains of each member."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_filled(item, name, archive, left) for item in value]
    if not isinstance(value, dict):
        return value
    if list(value) != ["shape"]:
        return {k: _filled(v, f"{name}.{k}".lstrip("."), archive, left) for k, v in value.items()}
    if not all(type(side) is int and side >= 0 for side in value["shape"]):
        raise ValueError(f"{name} has an impossible shape")
    rest = left[name] if name in left else _read_member(archive, name)
    size = math.prod(value["shape"])
    left[name] = rest[size:]
    return rest[:size].reshape(value["shape"])


def _read_state(archive: zipfile.ZipFile, size: int) -> tuple[str, dict[str, Any]]:
    entries = archive.infolist()
    if f"{_MARK}.npy" not in archive.namelist():
        raise ValueError(f"it has no {_MARK}")
    if any(entry.compress_type != zipfile.ZIP_STORED for entry in entries):
        raise UnusableError("is foreign: it is compressed, and sqrtfilt.save does not do that")
    if sum(entry.file_size for entry in entries) > size:
        raise ValueError("its members are said to be larger than the file")
    version = _read_member(archive, _MARK).item()
    if type(version) is not int or version < 1:
        raise ValueError(f"its format is {version!r}")
    if version > VERSION:
        raise UnusableError(
            f"is in format {version}, which is newer than this release's {VERSION}; "
            "upgrade sqrtfilt"
        )
    require_memory(2 * size, "loading this file")
    manifest = json.loads(_read_member(archive, _MANIFEST).tobytes())
    left: dict[str, NDArray[Any]] = {}
    state = _filled(manifest["state"], "", archive, left)
    if any(rest.size for rest in left.values()) or len(entries) != len(left) + 2:
        raise ValueError("it has numbers that its manifest does not list")
    if not isinstance(manifest["class"], str) or "attributes" in state:
        raise ValueError("its manifest is not that of an object")
    return manifest["class"], {**state, "version": version}


def read_archive(file: BinaryIO) -> tuple[str, dict[str, Any]]:
    """The name of the class, and the state."""
    mark, size = f"{_MARK}.npy".encode(), os.fstat(file.fileno()).st_size
    start = file.read(_ZIP_HEADER + len(mark))
    starts_well = b"PK\3\4".startswith(start[:4]) and mark.startswith(start[_ZIP_HEADER:])
    foreign = UnusableError("is foreign: sqrtfilt.save did not write it")
    if not zipfile.is_zipfile(file):
        raise (
            UnusableError(f"is truncated: it ends after {size:,} bytes") if starts_well else foreign
        )
    try:
        with zipfile.ZipFile(file) as archive:
            if not starts_well and f"{_MARK}.npy" not in archive.namelist():
                raise foreign
            return _read_state(archive, size)
    except (UnusableError, MemoryError):
        raise
    except Exception as error:  # damage makes zipfile, NumPy and json raise many kinds
        raise UnusableError(f"is inconsistent: {error}") from error
