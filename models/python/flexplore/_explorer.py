"""The explorer: a module goes in, inputs come out, and the learned weights go back."""

import math
import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import numpy.typing as npt
import torch

from flexplore._model_files import export, load_weights
from flexplore._server import BadInput, Path, Server, log

Array = npt.NDArray[np.float64]
Values = npt.ArrayLike | torch.Tensor
Bounds = Mapping[str, tuple[float, float]]
Option = Path | float | Sequence[float] | Sequence[Path] | npt.NDArray[Any] | Bounds | None


@dataclass(frozen=True)
class Status:
    steps: int
    engine: str  # "compiled" or "autograd"
    learned: bool  # the last transition went to the learner
    rejected: bool  # it was wild, and was dropped
    steered: bool  # the last input was chosen to keep the state bounds
    information_gain: float  # in nats; it falls towards zero as exploration stops paying
    integrator: str = "euler"
    delay: float = 0.0  # in steps: as given, or the current estimate
    model_error: str = ""  # what forward raised during the last step
    state: list[float] = field(default_factory=list)  # the reading, or with sensors the estimate


@dataclass(frozen=True)
class Prediction:
    rate: Array  # dx/dt
    std: Array  # from the uncertain weights; infinite while there are too few transitions
    next: Array = field(default_factory=lambda: np.empty(0))  # the state one period later


@dataclass(frozen=True)
class Estimate:
    name: str
    value: float
    standard_error: float  # infinite if the parameter is not identified
    identified: bool


@dataclass(frozen=True)
class Assessment:
    estimates: list[Estimate]
    warnings: list[str]  # why errors were widened, with the option that would mend it
    delay: float  # in steps: as given, or the current estimate


def _numbers(values: Values) -> list[float]:
    if isinstance(values, torch.Tensor):
        values = np.array(values.tolist())
    return [math.nan if value is None else float(value) for value in np.ravel(values)]


def _or_infinite(value: float | None) -> float:
    return math.inf if value is None else value


def _version(file: str) -> tuple[int, int] | None:
    """Changes whenever the file is replaced."""
    return (os.stat(file).st_ino, os.stat(file).st_mtime_ns) if os.path.exists(file) else None


def _flag(name: str, value: Option) -> list[str]:
    flag = f"--{name.replace('_', '-')}"
    if value is None:
        return []
    if isinstance(value, bool | np.bool_):
        return [flag] if value else []
    if isinstance(value, str | os.PathLike):
        words = [os.fspath(value)]
    elif isinstance(value, Mapping):
        words = [f"{key}={low}:{high}" for key, (low, high) in value.items()]
    else:
        words = [str(number) for number in np.asarray(value).ravel().tolist()]
    return [f"{flag}={','.join(words)}"] if words else []


def _holds_points(target: object) -> bool:
    if target is None or isinstance(target, torch.Tensor):
        return target is not None
    return not all(
        isinstance(entry, str | os.PathLike) for entry in np.ravel(np.array(target, object))
    )


def _write_points(target: Any, folder: str, states: int, inputs: int) -> str:
    expected = f"expected finite numbers of shape [N, {states + inputs}], the states and the inputs"
    try:
        points = np.array(target.tolist() if isinstance(target, torch.Tensor) else target, float)
    except (TypeError, ValueError) as error:
        raise BadInput(f"target: {error}; {expected}") from error
    if points.ndim != 2 or points.shape[1] != states + inputs or not np.isfinite(points).all():
        raise BadInput(f"target has the shape {list(points.shape)}; {expected}")
    names = [f"x{k}" for k in range(states)] + [f"u{j}" for j in range(inputs)]
    file = os.path.join(folder, "target.csv")
    np.savetxt(file, points, delimiter=",", header=",".join(names), comments="")
    return file


class Explorer:
    """Learns a plant's dynamics online, and chooses the inputs that teach the module most.

        with Explorer(net, states=2, inputs=1, dt=0.05, gamma=2.0) as explorer:
            for _ in range(500):
                x = rig.apply(explorer.step(x))
        # net now holds the learned weights

    The module maps z = (x, u), [N, states + inputs], or the pair x, u to dx/dt, [N, states].
    `options` are the flags of `flexplore serve`, such as policy="lookahead", input_min=[-1],
    integrator="adaptive", delay="auto", bounds={"mass": (0, 5)} or random_row=True.
    With measured=[0], or a method `observe` like forward, step takes the sensors' readings, and
    None or NaN for a missing one.
    focus=["mass"] explores for the sake of those parameters. target="task.csv", or an array of
    points [N, states + inputs], does so for the predictions there.
    `program` is the flexplore command, if that is neither on PATH nor in FLEXPLORE_BIN.
    """

    def __init__(
        self,
        module: torch.nn.Module,
        *,
        states: int,
        inputs: int,
        dt: float,
        gamma: float | None = None,
        program: Path | None = None,
        save: Path | None = None,
        **options: Option,
    ) -> None:
        self._module = module
        self._folder = tempfile.TemporaryDirectory(prefix="flexplore-")
        self._learned = os.path.abspath(save or os.path.join(self._folder.name, "learned.pt"))
        self._loaded_version = _version(self._learned)
        model = os.path.join(self._folder.name, "module.pt")
        options |= {"states": states, "inputs": inputs, "dt": dt, "gamma": gamma}
        options |= {"model": model, "save": self._learned}
        try:
            if _holds_points(options.get("target")):
                options["target"] = _write_points(
                    options["target"], self._folder.name, states, inputs
                )
            export(module, model, states=states, inputs=inputs)
            self._server = Server(program, [w for item in options.items() for w in _flag(*item)])
            self.status()  # A bad model or option is raised here, before the rig moves.
        except BaseException:
            self._folder.cleanup()
            raise

    def step(
        self,
        x: Values,
        *,
        applied: Values | None = None,
        reset: bool = False,
        before_jump: Values | None = None,
        nominal: Values | None = None,
    ) -> Array:
        """Learns from the transition that ended in x, and returns the next input.

        `applied` is the input that was really applied, if it was not the one returned. `reset`
        says that the state jumped, and nothing is learned from the jump; input_rate then counts
        from `applied`, if that is given. `before_jump` is the state just before such a jump, and
        the transition up to it is learned. `nominal` is what your own controller wants now: the
        result is at most gamma from it, unless the input bounds or the rate forbid that. After
        BadInput, the explorer carries on.
        """
        request: dict[str, Any] = {"x": _numbers(x), "reset": bool(reset)}
        if applied is not None:
            request["u"] = _numbers(applied)
        if before_jump is not None:
            request["before_jump"] = _numbers(before_jump)
        if nominal is not None:
            request["nominal"] = _numbers(nominal)
        return np.array(self._server.ask(request)["u"], dtype=np.float64)

    def status(self) -> Status:
        reply = self._server.ask({"status": True})
        return Status(**{key.name: reply[key.name] for key in fields(Status)})

    def predict(self, x: Values, u: Values) -> Prediction:
        """The rate at (x, u) under the current weights, and where u would take x in one period."""
        reply = self._server.ask({"predict": {"x": _numbers(x), "u": _numbers(u)}})
        std = np.array([_or_infinite(value) for value in reply["std"]])
        rate, after = (np.array(reply[key], dtype=np.float64) for key in ("rate", "next"))
        return Prediction(rate, std, after)

    def assess(self) -> Assessment:
        """Each trainable number with its standard error, and the reasons not to trust them."""
        reply = self._server.ask({"estimates": True})
        estimates = [
            Estimate(e["name"], e["value"], _or_infinite(e["standard_error"]), e["identified"])
            for e in reply["estimates"]
        ]
        return Assessment(estimates, reply["warnings"], reply["delay"])

    def estimates(self) -> list[Estimate]:
        """The estimates of assess(). Its warnings go to the logger "flexplore"."""
        assessment = self.assess()
        for warning in assessment.warnings:
            log.warning("flexplore: warning: %s", warning)
        return assessment.estimates

    def sync(self) -> None:
        """Puts the weights learned so far into the module. Between syncs it keeps its old ones."""
        self._server.ask({"save": True})
        load_weights(self._module, self._learned)

    def close(self) -> None:
        """Ends the exploration, and puts the learned weights into the module."""
        with self._folder:
            try:
                if not self._server.closed:
                    self._server.close()
            finally:
                # serve also saves when it fails, or is stopped by a signal.
                self._load_if_saved()

    def _load_if_saved(self) -> None:
        version = _version(self._learned)
        if version not in (None, self._loaded_version):
            load_weights(self._module, self._learned)
            self._loaded_version = version

    def __enter__(self) -> "Explorer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
