"""Logs that are not CSV files, as the named arrays that the library reads."""

import io
import os
import subprocess
import sys
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch

from flexplore._arrays import plain
from flexplore._messages import BadInput

# Each array as the contents of a .npy file.
Held = dict[str, bytes]

_LARGEST_ARCHIVE = 2**32


def _from_frame(frame: Any) -> dict[str, Any]:
    names = list(frame.columns)
    if len(set(map(str, names))) < len(names):
        raise BadInput("two columns of the data frame have the same name")
    columns = {str(name): frame[name] for name in names}
    index = getattr(frame, "index", None)
    for level, name in enumerate(getattr(index, "names", [])):
        values = frame.index.get_level_values(level).to_series()
        columns.setdefault("index" if name is None else str(name), values)
    return columns


def typed(column: Any) -> np.ndarray[Any, Any]:
    """Numbers or dates if it can be, and otherwise text."""
    dtype: Any = getattr(column, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        column = column.to_numpy("datetime64[ns]")
    elif hasattr(dtype, "na_value") and dtype.kind in "biuf" and column.isna().any():
        column = column.to_numpy(float, na_value=np.nan)
    try:
        array = np.asarray(plain(column))
    except ValueError:
        return np.array("rows of different lengths")
    if isinstance(column, np.ma.MaskedArray):
        array = np.where(column.mask, np.nan, array)
    if array.dtype.kind == "b" or array.dtype in (np.float16, np.longdouble):
        return array.astype(float)
    if array.dtype.kind not in "OU":
        return array
    if all(type(entry) is int for entry in array.flat) and array.size:
        return np.array(array.tolist())
    for kind in (float, "datetime64[ns]"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # NumPy turns a time zone into UTC, and says so
                return array.astype(kind)
        except (TypeError, ValueError, OverflowError):
            continue
    return array.astype(str)


def _flattened(data: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in data.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def is_table(data: Any) -> bool:
    return isinstance(data, Mapping | np.ndarray | torch.Tensor) or hasattr(data, "columns")


def arrays_of(data: Any) -> dict[str, np.ndarray[Any, Any]]:
    """Of a mapping, a data frame, an array of records, or a matrix, whose columns go by number."""
    if hasattr(data, "columns"):
        data = _from_frame(data)
    elif not isinstance(data, Mapping):
        fields = getattr(data.dtype, "names", None)
        data = {name: data[name] for name in fields} if fields else {"": data}
    return {name: typed(column) for name, column in _flattened(data)}


def held_from(arrays: Mapping[str, np.ndarray[Any, Any]], run: object) -> Held:
    """Words in the column `run` become numbers."""
    held = {}
    for name, array in arrays.items():
        if name == run and array.dtype.kind in "US":
            array = np.unique(array, return_inverse=True)[1]
        contents = io.BytesIO()
        np.save(contents, array.astype(str) if array.dtype.hasobject else array)
        held[name] = contents.getvalue()
    return held


def _from_archive(file: str, contents: bytes | None = None) -> Held | None:
    try:
        with zipfile.ZipFile(file if contents is None else io.BytesIO(contents)) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if sum(member.file_size for member in members) > _LARGEST_ARCHIVE:
                raise ValueError(f"it unpacks to more than {_LARGEST_ARCHIVE} bytes")
            return {member.filename[:-4]: archive.read(member) for member in members} or None
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise BadInput(f"{file}: this NumPy archive is damaged or cut off: {error}") from error


def _from_matlab(file: str) -> Held:
    reader = os.path.join(os.path.dirname(__file__), "_matlab.py")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    done = subprocess.run([sys.executable, reader, file], capture_output=True, env=environment)
    if done.returncode != 0:
        said = done.stderr.decode(errors="replace").splitlines() if done.returncode > 0 else []
        raise BadInput(f"{file}: {said[-1] if said else 'this MATLAB file is damaged'}")
    return _from_archive(file, done.stdout) or {}


def unpacked(file: str) -> Held | None:
    """The arrays of a .npz or .mat file. The library reads any other file itself."""
    if not os.path.isfile(file) or not os.access(file, os.R_OK):
        return None
    with open(file, "rb") as stream:
        start = stream.read(128)
    if start.startswith(b"PK\x03\x04") and b".npy" in start:
        return _from_archive(file)
    if start.startswith(b"MATLAB ") or (file.endswith(".mat") and b"\0" in start):
        return _from_matlab(file)
    return None
