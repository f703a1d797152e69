"""A file that MuJoCo has compiled. native/robot.cpp reads it."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from flexplore._arrays import Path
from flexplore._messages import BadInput


def _mujoco() -> Any:
    try:
        import mujoco
    except ImportError as error:
        raise BadInput("a robot file needs MuJoCo: pip install 'flexplore[robots]'") from error
    return mujoco


class File:
    def __init__(self, file: Path) -> None:
        self._mujoco = _mujoco()
        self._file = os.fspath(file)
        try:
            self._model = self._mujoco.MjModel.from_xml_path(self._file)
        except ValueError as error:
            raise BadInput(" ".join(str(error).split())) from error
        self._data = self._mujoco.MjData(self._model)
        options = self._model.opt
        self._given = {"disableflags": options.disableflags, "integrator": int(options.integrator)}
        options.disableflags |= int(self._mujoco.mjtDisableBit.mjDSBL_CONSTRAINT)
        options.integrator = self._mujoco.mjtIntegrator.mjINT_EULER

    def numbers(self, field: str) -> list[float]:
        owners = (self._model, self._model.opt, self._data)
        found: Any = next((getattr(one, field) for one in owners if hasattr(one, field)), [])
        return list(np.ravel(self._given.get(field, found)).astype(float).tolist())

    def name(self, kind: str, index: int) -> str:
        mujoco = self._mujoco
        return mujoco.mj_id2name(self._model, mujoco.mju_str2Type(kind), index) or ""

    def forward(
        self, positions: Sequence[float], speeds: Sequence[float], inputs: Sequence[float]
    ) -> list[float]:
        data = self._data
        data.qpos[:], data.qvel[:], data.ctrl[:] = positions, speeds, inputs
        self._mujoco.mj_forward(self._model, data)
        units = np.eye(len(speeds))
        mass = np.empty_like(units)
        for row, unit in zip(mass, units, strict=True):
            self._mujoco.mj_mulM(self._model, data, row, unit)
        return list(mass.ravel().tolist())

    def mjcf(self) -> str:
        spec = self._mujoco.MjSpec.from_file(self._file)
        spec.compile()
        return str(spec.to_xml())
