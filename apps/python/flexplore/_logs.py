"""Logs that are not CSV files, as the named arrays that the library reads."""

import io
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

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


def _typed(column: Any) -> np.ndarray[Any, Any]:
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
    if np.ma.isMaskedArray(column):
        array = column.astype(float).filled(np.nan)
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
    return isinstance(data, Mapping) or hasattr(data, "columns") or isinstance(data, np.ndarray)


def arrays_of(data: Any) -> dict[str, np.ndarray[Any, Any]]:
    """Of a mapping, a data frame, an array of records, or a matrix, whose columns go by number."""
    if hasattr(data, "columns"):
        data = _from_frame(data)
    elif isinstance(data, np.ndarray):
        data = {name: data[name] for name in data.dtype.names} if data.dtype.names else {"": data}
    return {name: _typed(column) for name, column in _flattened(data)}


def held_from(arrays: Mapping[str, np.ndarray[Any, Any]], run: object = None) -> Held:
    """Words in the column `run` become numbers."""
    held = {}
    for name, array in arrays.items():
        if name == run and array.dtype.kind in "US":
            array = np.unique(array, return_inverse=True)[1]
        contents = io.BytesIO()
        np.save(contents, array.astype(str) if array.dtype.hasobject else array)
        held[name] = contents.getvalue()
    return held


def _from_archive(file: str) -> Held | None:
    try:
        with zipfile.ZipFile(file) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if sum(member.file_size for member in members) > _LARGEST_ARCHIVE:
                raise ValueError(f"it unpacks to more than {_LARGEST_ARCHIVE} bytes")
            return {member.filename[:-4]: archive.read(member) for member in members} or None
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise BadInput(f"{file}: this NumPy archive is damaged or cut off: {error}") from error


def _from_matlab(file: str, run: object) -> Held:
    try:
        import scipy.io
    except ImportError as error:
        raise BadInput(f"{file}: a MATLAB file needs SciPy: pip install scipy") from error
    try:
        variables = scipy.io.loadmat(file, simplify_cells=True)
    except NotImplementedError as error:
        raise BadInput(
            f"{file}: SciPy cannot read MATLAB's format 7.3; save it with -v7, give its arrays, or "
            "use the flexplore command"
        ) from error
    except Exception as error:
        raise BadInput(f"{file}: this MATLAB file is damaged or cut off: {error}") from error
    return held_from(arrays_of({k: v for k, v in variables.items() if k[:2] != "__"}), run)


def unpacked(file: str, run: object = None) -> Held | None:
    """The arrays of a .npz or .mat file. The library reads any other file itself."""
    if not os.path.isfile(file) or not os.access(file, os.R_OK):
        return None
    with open(file, "rb") as stream:
        start = stream.read(128)
    if start.startswith(b"PK\x03\x04") and b".npy" in start:
        return _from_archive(file)
    if start.startswith(b"MATLAB ") or (file.endswith(".mat") and b"\0" in start):
        return _from_matlab(file, run)
    return None
