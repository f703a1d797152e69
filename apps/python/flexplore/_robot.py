"""A robot file as a module. Its equations are the library's, in lib/src/robot."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from flexplore import _native
from flexplore._arrays import Array, Path
from flexplore._keywords import Names
from flexplore._messages import BadInput
from flexplore._modules import set_timing, timing_of

ROBOT_SUFFIXES = (".xml", ".urdf", ".mjcf")


def _listed(keyword: str, names: Names) -> list[str]:
    words = names.split(",") if isinstance(names, str) else names
    if not isinstance(words, Sequence | set) or not all(isinstance(word, str) for word in words):
        raise BadInput(f"{keyword} is {names!r}; expected a list of names")
    return list(words)


class Equations:
    """What the library has read. It never changes, so the copies of a Robot share it."""

    def __init__(self, file: str, learn: list[str], lock: list[str]) -> None:
        self._arguments = os.path.abspath(file), learn, lock
        self.native = _native.Robot(file, learn, lock)
        self.outline = self.native.outline()

    def __deepcopy__(self, memo: object) -> "Equations":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Equations, self._arguments


class Robot(torch.nn.Module):
    """An MJCF or URDF file as a model: hinges and slides on a fixed base, which touch nothing.

        robot = Robot("arm.xml", learn=["servos", "armature", "friction"])
        fit(robot, "run.csv", time="t", output=encoders, input=commands)
        robot.save("fitted.xml")

    The state is all positions and then all speeds, in the order of `joints`, and the inputs are
    those of `actuators`. `learn` has any of servos, armature, friction, payload and inertia, and
    single parameters such as elbow_damping; by default, those of the first four that the file has.
    `lock` names joints that stay where the file starts them, and "coupled" stands for all that a
    tendon or an equality ties. The file's ranges are the default limits of an Explorer and of a
    design, and no call needs `states` or `inputs`.
    """

    def __init__(self, file: Path, learn: Names | None = None, lock: Names = ()) -> None:
        super().__init__()
        wanted = [] if learn is None else _listed("learn", learn) or ["nothing"]
        self.equations = Equations(os.fspath(file), wanted, _listed("lock", lock))
        outline = self.equations.outline
        self.joints: list[str] = list(outline["joints"])
        self.actuators: list[str] = list(outline["actuators"])
        self.states, self.inputs = 2 * len(self.joints), len(self.actuators)
        self.start: Array = np.array(outline["start"])  # the first keyframe's pose, at rest
        for name, values in outline["tensors"]:
            tensor = torch.tensor(values, dtype=torch.float64).squeeze().clone()
            self.register_parameter(name, torch.nn.Parameter(tensor))
        set_timing(self, outline["note"])

    @property
    def limits(self) -> dict[str, Array]:
        """The file's ranges, under the keywords of an Explorer."""
        names = ("input_min", "input_max", "state_min", "state_max")
        outline = self.equations.outline
        return {name: np.array(outline[name]) for name in names if outline[name]}

    def tensors(self) -> list[torch.Tensor]:
        return [getattr(self, name) for name, _ in self.equations.outline["tensors"]]

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        """The rates, as mj_forward has them. An Explorer and fit run the equations much faster."""
        values = list(z.unbind(-1))
        if len(values) != self.states + self.inputs:
            raise BadInput(
                f"z has {len(values)} columns, and the robot has {self.states} states and "
                f"{self.inputs} inputs"
            )
        for tensor in self.tensors():
            values += tensor.reshape(-1).unbind()
        for name, a, b, p, q in self.equations.outline["program"]:
            if name == "constant":
                values.append(torch.tensor(p, dtype=values[-1].dtype))
            elif name == "affine":
                values.append(values[a] * p + q if q else values[a] * p)
            elif name == "clamp":
                values.append(values[a].clamp(p, q))
            elif name == "greater":
                values.append((values[a] > values[b]).to(values[a].dtype))
            elif name in ("square", "sin", "cos", "exp"):
                values.append(getattr(torch, name)(values[a]))
            else:
                values.append(getattr(torch, name)(values[a], values[b]))
        rates = [values[rate].expand_as(values[0]) for rate in self.equations.outline["rates"]]
        return torch.stack(rates, -1)

    def save(self, file: Path) -> None:
        """Writes the robot's own text with the current values in it, atomically.

        A URDF robot is written as MJCF if the name ends in .xml. Raises BadInput, and writes
        nothing, if MuJoCo would not read those values back.
        """
        _native.write_atomically(file, robot_contents(self, file, timing_of(self)))


def _narrowed(robot: Robot) -> _native.Robot:
    """With its frozen parameters as constants."""
    tensors = robot.tensors()
    values = [tensor.detach().reshape(-1).tolist() for tensor in tensors]
    return robot.equations.native.having(values, [tensor.requires_grad for tensor in tensors])


def robot_contents(robot: Robot, file: Path, timing: str) -> bytes:
    learned = [tensor.detach().reshape(-1) for tensor in robot.tensors() if tensor.requires_grad]
    theta = [value for tensor in learned for value in tensor.tolist()]
    return _narrowed(robot).contents(theta, timing, file)


def equations_of(module: torch.nn.Module) -> _native.Robot | None:
    """The library's own form of a module, if that is a Robot and nothing more."""
    if not isinstance(module, Robot) or getattr(module.forward, "__func__", 0) is not Robot.forward:
        return None
    own = [(id(tensor), torch.float64) for tensor in module.tensors()]
    has_hooks = any(vars(module).get(f"_forward{kind}_hooks") for kind in ("", "_pre"))
    if has_hooks or [(id(p), p.dtype) for p in module.parameters()] != own:
        return None
    return _narrowed(module)


def sizes_of(module: object, states: int | None, inputs: int | None) -> dict[str, int]:
    """The keywords `states` and `inputs`, which a Robot knows by itself."""
    if isinstance(module, Robot):
        states = module.states if states is None else states
        inputs = module.inputs if inputs is None else inputs
    if states is None or inputs is None:
        raise BadInput(f"{'states' if states is None else 'inputs'} is required")
    return {"states": states, "inputs": inputs}
