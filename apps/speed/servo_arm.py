"""The arm of models/mujoco/servo_arm.xml, as a rig whose values differ from the file's."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import numpy.typing as npt

Array = npt.NDArray[np.float64]

FILE = Path(__file__).resolve().parents[2] / "models" / "mujoco" / "servo_arm.xml"
LEARN = ["servos", "armature", "friction", "payload_mass"]  # 21 parameters
JOINTS = ["waist", "shoulder", "elbow", "pitch", "roll"]
DT, NOISE, STEPS = 0.02, 1e-3, 750
HOME = np.array([0, 0.2, 0.3, -0.2, 0])
REACH, RATE = 0.6, 0.06  # how far a joint may go from home, and how far an input in a step
ROUGHNESS = 0.3


def set_value(spec: Any, name: str, value: float) -> None:
    """Of the parameter that flexplore knows by this name."""
    owner, field = name.split("_")
    if field == "kp":
        spec.actuator(owner).gainprm[0], spec.actuator(owner).biasprm[1] = value, -value
    elif field == "kv":
        spec.actuator(owner).biasprm[2] = -value
    elif field == "mass":
        spec.body(owner).geoms[0].mass = value
    else:
        setattr(spec.joint(owner), {"friction": "frictionloss"}.get(field, field), value)


def file_values(friction: bool = True) -> dict[str, float]:
    fields = {"kp": 50, "kv": 2, "armature": 0.1} | ({"friction": 0.1} if friction else {})
    values = {f"{joint}_{field}": float(v) for joint in JOINTS for field, v in fields.items()}
    return values | {"payload_mass": 0.3}


def spec_of(values: dict[str, float]) -> Any:
    """The file with these values. A joint without a friction among them has none."""
    spec = mujoco.MjSpec.from_file(str(FILE))
    for name, value in ({f"{joint}_friction": 0.0 for joint in JOINTS} | values).items():
        set_value(spec, name, value)
    return spec


@dataclass(frozen=True)
class Conditions:
    friction: bool = True
    torque_noise: float = 0  # white at each period, as a share of the torques' root mean square
    delay: int = 0  # in steps
    continuous: bool = False  # the rig takes RK4 steps of 0.5 ms, and not the file's


class Rig:
    def __init__(self, seed: int, conditions: Conditions) -> None:
        self._random = np.random.default_rng(seed)
        self.truth = {
            name: value * self._random.uniform(1 - ROUGHNESS, 1 + ROUGHNESS)
            for name, value in file_values(conditions.friction).items()
        }
        self.model = spec_of(self.truth).compile()
        if conditions.continuous:
            self.model.opt.integrator = mujoco.mjtIntegrator.mjINT_RK4
            self.model.opt.timestep = 5e-4
        self._data = mujoco.MjData(self.model)
        self._data.qpos[:] = HOME
        self._waiting = [HOME] * conditions.delay
        self._kicks = np.zeros(len(JOINTS))
        if conditions.torque_noise:
            self._kicks = conditions.torque_noise * _torques(self.model, chirp(STEPS))

    @property
    def positions(self) -> Array:
        return np.array(self._data.qpos)

    def read(self) -> Array:
        return self.positions + NOISE * self._random.normal(size=len(JOINTS))

    def apply(self, u: Array) -> None:
        self._waiting.append(np.array(u))
        self._data.ctrl[:] = self._waiting.pop(0)
        self._data.qfrc_applied[:] = self._kicks * self._random.normal(size=len(JOINTS))
        mujoco.mj_step(self.model, self._data, round(DT / self.model.opt.timestep))

    def log(self, inputs: Array) -> Array:
        """The reading before each input."""
        readings = []
        for u in inputs:
            readings.append(self.read())
            self.apply(u)
        return np.array(readings)


def _run(model: Any, inputs: Array, field: str) -> Array:
    data = mujoco.MjData(model)
    data.qpos[:] = HOME
    rows = []
    for u in inputs:
        data.ctrl[:] = u
        mujoco.mj_step(model, data, round(DT / model.opt.timestep))
        rows.append(np.array(getattr(data, field)))
    return np.array(rows)


def _torques(model: Any, inputs: Array) -> Array:
    return np.asarray(np.sqrt(np.mean(_run(model, inputs, "actuator_force") ** 2, axis=0)))


def _within_limits(wanted: Array) -> Array:
    inputs = [HOME]
    for u in wanted[1:]:
        inputs.append(np.clip(u, inputs[-1] - RATE, inputs[-1] + RATE))
    return np.array(inputs)


def chirp(steps: int, band: Sequence[float] = (0.2, 5)) -> Array:
    """Each joint sweeps the band, in Hz, as widely as the rate allows and the bounds leave room."""
    shares = (np.arange(steps)[:, None] / steps + np.arange(len(JOINTS)) / len(JOINTS)) % 1
    turns = 2 * np.pi * DT * band[0] * (band[1] / band[0]) ** shares
    sizes = np.minimum(0.8 * REACH, RATE / turns)
    return _within_limits(HOME + sizes * np.sin(np.cumsum(turns, axis=0)))


def replay_error(fitted: Any, rig: Rig) -> float:
    """The root mean square between two MuJoCo models, on moves to random poses that neither saw."""
    poses = np.random.default_rng(0).uniform(-0.8 * REACH, 0.8 * REACH, (25, len(JOINTS)))
    inputs = _within_limits(HOME + np.repeat(poses, 20, axis=0))
    return float(
        np.sqrt(np.mean((_run(fitted, inputs, "qpos") - _run(rig.model, inputs, "qpos")) ** 2))
    )


def limits() -> dict[str, Any]:
    free = np.full(len(JOINTS), np.inf)
    return {
        "input_rate": [RATE] * len(JOINTS),
        "state_min": np.r_[HOME - REACH, -free],
        "state_max": np.r_[HOME + REACH, free],
    }
