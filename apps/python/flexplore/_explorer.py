"""The explorer: a module goes in, inputs come out, and the learned weights go back."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from flexplore import _native
from flexplore._arrays import Array, Path, Values, doubles, numbers
from flexplore._job import Data, Job
from flexplore._keywords import (
    Bounds,
    Delay,
    Engine,
    Indices,
    Integrator,
    Learner,
    Names,
    Numbers,
    OwnPolicy,
    Policy,
    options_among,
    refusing_unknown,
)
from flexplore._last_save import LastSave
from flexplore._learned import Learned
from flexplore._messages import BadInput, Failure, log
from flexplore._ownership import Owner, files_of, taking_over
from flexplore._results import Estimate, Finding, Roles, findings_from


@dataclass(frozen=True)
class Status:
    """Where an exploration stands."""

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
    warning: str = ""  # that a state bound is passed or about to be, or why nothing is learned
    done: bool = False  # the goal of `until` is met
    steps_left: int | None = None  # to that goal, if they can be told
    out_of_reach: str = ""  # why more steps will not meet it
    margin: float = np.inf  # to the state bounds, at worst, as a share of half their range
    backup_steps: int = 0  # at which the backup has acted to keep them
    at_rest: bool = False  # the last step had rest=True, and the rig is there


@dataclass(frozen=True)
class Prediction:
    """What the current weights say at one point."""

    rate: Array  # dx/dt
    std: Array  # from the uncertain weights; infinite while there are too few transitions
    next: Array = field(default_factory=lambda: np.empty(0))  # the state one period later


@dataclass(frozen=True)
class Assessment:
    """The parameters, and how far to trust them."""

    estimates: list[Estimate]
    warnings: list[str]  # why errors were widened, with the option that would mend it
    delay: float  # in steps: as given, or the current estimate
    findings: list[Finding] = field(default_factory=list)  # what the module lacks
    notes: list[str] = field(default_factory=list)  # what the run cannot test for


class Explorer:
    """Learns a plant's dynamics online, and chooses the inputs that teach the module most.

        with Explorer(net, states=2, inputs=1, dt=0.05, gamma=2.0) as explorer:
            for _ in range(500):
                x = rig.apply(explorer.step(x))
        # net now holds the learned weights

    The module maps z = (x, u), [N, states + inputs], or the pair x, u to dx/dt, [N, states].
    The keywords are the flags of `flexplore serve`, such as policy="lookahead", input_min=[-1],
    integrator="adaptive", delay="auto", bounds={"mass": (0, 5)} or random_row=True.
    `policy` may also be a function from what step is given as x to an input. The limits still hold.
    With measured=[0], or a method `observe` like forward, step takes the sensors' readings, and
    None or NaN for a missing one.
    focus=["mass"] explores for the sake of those parameters. target="task.csv", or an array of
    points [N, states + inputs], does so for the predictions there.
    With until=0.02, status().done says when each 95% interval is within 2% of its value.
    `physical` and `weights` name tensors whose role is not to be guessed; see roles().
    `save`, `checkpoint` and `log` name files that keep the run. Only the newest explorer that
    names a file writes it, and a forked child writes none. `program` is not used.

    Any thread may call it, and calls wait for each other.
    """

    @refusing_unknown
    def __init__(
        self,
        module: torch.nn.Module,
        *,
        states: int | None = None,
        inputs: int | None = None,
        dt: float,
        gamma: float | None = None,
        program: Path | None = None,
        save: Path | None = None,
        seed: int | None = None,
        policy: Policy | OwnPolicy | None = None,
        learner: Learner | None = None,
        engine: Engine | None = None,
        physical: Names | None = None,
        weights: Names | None = None,
        integrator: Integrator | None = None,
        delay: Delay | None = None,
        angles: Indices | None = None,
        input_min: Numbers | None = None,
        input_max: Numbers | None = None,
        input_rate: Numbers | None = None,
        state_min: Numbers | None = None,
        state_max: Numbers | None = None,
        state_horizon: int | None = None,
        measured: Indices | None = None,
        noise: Numbers | None = None,
        start: Numbers | None = None,
        start_error: Numbers | None = None,
        bounds: Bounds | None = None,
        focus: Names | None = None,
        target: Data | None = None,
        until: float | None = None,
        smoothing: int | None = None,
        regularization: float | None = None,
        forgetting: float | None = None,
        exact_limit: int | None = None,
        learning_rate: float | None = None,
        lr: float | None = None,
        batch: int | None = None,
        capacity: int | None = None,
        row: int | None = None,
        random_row: bool = False,
        horizon: int | None = None,
        candidates: int | None = None,
        iterations: int | None = None,
        hold: int | None = None,
        period: float | None = None,
        shortest_period: float | None = None,
        longest_period: float | None = None,
        tones: int | None = None,
        sweep: int | None = None,
        checkpoint: Path | None = None,
        checkpoint_every: int | None = None,
        log: Path | None = None,
        warm_start: Data | None = None,
        columns: Names | None = None,
    ) -> None:
        self._policy: OwnPolicy | None = None
        if callable(policy):
            self._policy, policy = policy, None
        self._job = Job(module, **options_among(locals(), "self", "module", "program"))
        files = files_of(self._job.keywords)
        with taking_over(files):
            owner = Owner(_native.Run(self._job, self._policy is not None), files)
        self._owner: Owner | None = owner
        self._job.logs.clear()
        self._inputs = int(self._job.sizes["inputs"])
        self._lock = owner.lock
        self._last_save = LastSave(self, owner) if files else None

    def step(
        self,
        x: Values,
        *,
        applied: Values | None = None,
        reset: bool = False,
        before_jump: Values | None = None,
        nominal: Values | None = None,
        rest: bool = False,
    ) -> Array:
        """Learns from the transition that ended in x, and returns the next input.

        `applied` is the input that was really applied, if it was not the one returned. `reset`
        says that the state jumped, and nothing is learned from the jump; input_rate then counts
        from `applied`, if that is given. `before_jump` is the state just before such a jump, and
        the transition up to it is learned. `nominal` is what your own controller wants now: the
        result is at most gamma from it, unless the input bounds or the rate forbid that. With
        `rest`, the input brings the rig to rest, and status().at_rest says when it is there. After
        BadInput, the explorer carries on. After Ctrl-C, it takes the rig to have kept the last
        input that was returned, and the next state counts as a jump.
        """
        u = np.empty(self._inputs)
        try:
            with self._lock:
                if self._owner is None:
                    raise Failure("the explorer is closed")
                wanted = None if self._policy is None else self._policy(numbers(x).copy())
                self._owner.run.step(
                    x, applied, bool(reset), before_jump, nominal, bool(rest), wanted, u
                )
            return u
        except (BadInput, Failure):
            raise
        except BaseException:
            with self._lock:
                if self._owner is not None:
                    self._owner.run.withdraw(u)
            raise

    @contextlib.contextmanager
    def _asking(self) -> Iterator[_native.Run]:
        """A question that fails, even on a full disk, raises BadInput, and the run goes on."""
        with self._lock:
            if self._owner is None:
                raise Failure("the explorer is closed")
            try:
                yield self._owner.run
            except Failure as error:
                raise BadInput(str(error)) from error

    def set_state_bounds(self, state_min: Values | None, state_max: Values | None) -> None:
        """Replaces the state bounds. If other states are bounded than before, the inputs start
        small again, so the rig should be at rest.
        """
        with self._asking() as run:
            run.set_state_bounds(state_min, state_max)

    def status(self) -> Status:
        """The count of steps, what the last one did, and the state that it acted on."""
        with self._asking() as run:
            return Status(**run.status())

    def noise(self) -> Array:
        """The standard deviation of the measured rates around the model, or of each sensor."""
        with self._asking() as run:
            return doubles(run.noise())

    def predict(self, x: Values, u: Values) -> Prediction:
        """The rate at (x, u) under the current weights, and where u would take x in one period."""
        with self._asking() as run:
            return Prediction(*map(doubles, run.predict(x, u)))

    def next_state(self, x: Array, inputs: Sequence[Array]) -> Array:
        """Where x goes in one period. Of the inputs so far, oldest first, the delay picks one."""
        with self._asking() as run:
            lag = min(round(run.delay()), len(inputs) - 1)
            return doubles(run.next_state(x, inputs[-1 - lag]))

    def roles(self) -> Roles:
        """Which tensors are taken for physical constants, and which for a network's weights."""
        with self._asking() as run:
            return Roles(*run.roles())

    def assess(self) -> Assessment:
        """Each trainable number with its standard error, and the reasons not to trust them."""
        with self._asking() as run:
            entries, warnings, delay, findings, notes = run.assess()
        estimates = [Estimate(*entry) for entry in entries]
        return Assessment(estimates, warnings, delay, findings_from(findings), notes)

    def estimates(self) -> list[Estimate]:
        """The estimates of assess(). Its warnings go to the logger "flexplore"."""
        assessment = self.assess()
        for warning in assessment.warnings:
            log.warning("flexplore: warning: %s", warning)
        return assessment.estimates

    def parameters(self) -> Array:
        """All trainable numbers as they are now, in the order that the exported C takes them."""
        with self._asking() as run:
            return doubles(run.parameters())

    def _learned(self) -> Learned:
        with self._asking() as run:
            return Learned.of(self._job, run.timing(), Roles(*run.roles()), run.uncertainty())

    def sync(self) -> None:
        """Puts the weights learned so far into the module, and writes the files.

        Between syncs the module keeps its old weights.
        """
        with self._asking() as run:
            self._job.hand_back(run.timing())
            run.save()

    def close(self) -> None:
        """Ends the exploration, puts the learned weights into the module, and writes the files."""
        with self._lock:
            if self._owner is None:
                return
            self._job.hand_back(self._owner.run.timing())
            try:
                self._owner.run.save()
            finally:
                if self._last_save is not None:
                    self._last_save.cancel()
                self._owner.close()
                self._owner = self._last_save = None

    def __enter__(self) -> "Explorer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
