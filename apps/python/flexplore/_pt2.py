"""The archives of torch.export, through PyTorch's public names alone."""

import copy
import io
import json
import zipfile
import zlib
from collections.abc import Container
from typing import Any

import torch

from flexplore._arrays import Path
from flexplore._messages import BadInput
from flexplore._modules import TIMING, example_for, has_observe

_WEIGHTS = "data/weights/model_weights_config.json"
_CONSTANTS = "data/constants/model_constants_config.json"
_DTYPES = {7: torch.float32, 8: torch.float64}
_LARGEST_MEMBER = 2**31


def _root(archive: zipfile.ZipFile) -> str | None:
    """The folder that holds every member, with its slash."""
    marks = (name for name in archive.namelist() if name.split("/", 1)[-1] == "archive_format")
    return next((name.removesuffix("archive_format") for name in marks), None)


def is_archive(file: Path) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return _root(archive) is not None
    except (OSError, zipfile.BadZipFile):
        return False


def read_weights(file: Path, names: Container[str]) -> tuple[dict[str, torch.Tensor], str]:
    """Those of these parameters that the file has, and its timing. It opens no pickle."""

    def read(name: str) -> bytes:
        member = archive.getinfo(f"{_root(archive)}{name}")
        if member.file_size > _LARGEST_MEMBER:
            raise ValueError(f"{name} has {member.file_size} bytes")
        return archive.read(member)

    def tensor(name: str, entry: dict[str, Any]) -> torch.Tensor:
        if entry["use_pickle"]:
            raise ValueError(f"{name} is stored as a pickle, which is never loaded")
        meta = entry["tensor_meta"]
        data = bytearray(read(f"data/weights/{entry['path_name']}"))
        dtype = _DTYPES[meta["dtype"]]
        values = torch.frombuffer(data, dtype=dtype) if data else torch.empty(0, dtype=dtype)
        sizes, strides = ([n["as_int"] for n in meta[key]] for key in ("sizes", "strides"))
        return values.as_strided(sizes, strides, meta["storage_offset"]["as_int"])

    damage = (LookupError, TypeError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error)
    try:
        with zipfile.ZipFile(file) as archive:
            if (version := read("archive_version").strip()) != b"0":
                raise ValueError(f"the archive_version is {version[:40]!r}, and only 0 is known")
            entries = json.loads(read(_WEIGHTS))["config"]
            timed = f"{_root(archive)}extra/{TIMING}" in archive.namelist()
            timing = read(f"extra/{TIMING}").decode() if timed else ""
            return {name: tensor(name, entries[name]) for name in entries if name in names}, timing
    except damage as error:
        raise BadInput(f"{file}: cannot read the weights: {error}") from error


def _members(module: torch.nn.Module, example: tuple[torch.Tensor, ...]) -> dict[str, bytes]:
    """The contents of the module's archive, for every batch size that its code allows."""
    exporter: Any = getattr(torch, "export", None)
    if exporter is None:
        raise BadInput(f"PyTorch {torch.__version__} has no torch.export; name the file .pt")
    shapes = exporter.ShapesCollection()
    for part in example:
        shapes[part] = {0: exporter.Dim.AUTO}
    buffer = io.BytesIO()
    try:
        exporter.save(exporter.export(module, example, dynamic_shapes=shapes), buffer)
    except Exception as error:
        raise BadInput(f"torch.export cannot export the module: {str(error).strip()}") from error
    with zipfile.ZipFile(buffer) as archive:
        return {name.split("/", 1)[1]: archive.read(name) for name in archive.namelist()}


def _observing(module: torch.nn.Module) -> torch.nn.Module:
    """torch.export takes only forward. This twin's is observe, which may itself call forward."""
    kind: Any = type(module)

    def forward(twin: torch.nn.Module, *arguments: torch.Tensor) -> Any:
        plain: Any = copy.copy(twin)
        plain.__class__ = kind
        return plain.observe(*arguments)

    twin = copy.copy(module)
    twin.__class__ = type(kind.__name__, (kind,), {"forward": forward})
    return twin


def _as_observe(members: dict[str, bytes], weights: bytes) -> dict[str, bytes]:
    """An archive's members as a second program, named observe, on the first one's weights."""
    added = {
        "models/observe.json": members["models/model.json"],
        "data/sample_inputs/observe.pt": members["data/sample_inputs/model.pt"],
        "data/weights/observe_weights_config.json": weights,
    }
    constants = json.loads(members[_CONSTANTS])
    for entry in constants["config"].values():
        contents = members[f"data/constants/{entry['path_name']}"]
        entry["path_name"] += "_observe"
        added[f"data/constants/{entry['path_name']}"] = contents
    return added | {"data/constants/observe_constants_config.json": json.dumps(constants).encode()}


def contents(module: torch.nn.Module, states: int, inputs: int, timing: str) -> bytes:
    example = tuple(part.contiguous() for part in example_for(module, states, inputs))
    members = _members(module, example)
    if has_observe(module, example):
        members |= _as_observe(_members(_observing(module), example), members[_WEIGHTS])
    if timing:
        members[f"extra/{TIMING}"] = timing.encode()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, member in members.items():
            archive.writestr(f"model/{name}", member)
    return buffer.getvalue()
