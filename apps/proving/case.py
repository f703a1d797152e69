"""What a case consists of. draw.py draws one, and rig.py sets it in motion."""

from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt

from proving.plants import Plant

Array = npt.NDArray[np.float64]
STEPS = 1000


@dataclass(frozen=True)
class Controller:
    """The engineer's own feedback, which has its own sensors."""

    state: Array
    input: Array
    gain: Array
    gamma: float  # the largest norm of what may be added

    def __call__(self, x: Array) -> Array:
        return self.input - self.gain @ (x - self.state)


@dataclass
class Case:
    seed: int
    plant: Plant
    constants: Array  # at the start of the run
    guess: Array  # the engineer's rough values
    model: str = "physics"
    job: str = "default"
    few_sensors: bool = False
    noise: float = 0.0  # of a reading, as a share of its state's spread
    gusts: float = 0.0  # white noise in the loaded state's rate, as a share of its spread
    flaws: dict[str, float] = field(default_factory=dict)  # the size of each, as in draw.FLAWS
    ramp: int | None = None  # the steps in which the rate limit lets an input cross its range
    fence: str = "none"  # "bounds", "end stop", or a "silent end stop" that no switch reports
    fenced: tuple[float, float] = (-np.inf, np.inf)  # the first sensor's state
    controller: Controller | None = None
    # From a survey of the plant without its flaws.
    centre: Array = field(default_factory=lambda: np.zeros(0))
    spread: Array = field(default_factory=lambda: np.zeros(0))
    drive: Array = field(default_factory=lambda: np.zeros(0))  # the spread of each rate
    stiffness: float = 1.0  # dt over the shortest time constant

    @property
    def states(self) -> int:
        return len(self.plant.start)

    @property
    def measured(self) -> list[int]:
        return list(self.plant.sensors if self.few_sensors else range(self.states))

    @property
    def loaded(self) -> int:
        """The state on which forces from outside the model act."""
        return self.states - 1 if self.plant.speed is None else self.plant.speed

    @property
    def low(self) -> Array:
        return np.array([low for low, _ in self.plant.inputs], float)

    @property
    def high(self) -> Array:
        return np.array([high for _, high in self.plant.inputs], float)

    @property
    def added_range(self) -> Array:
        """How far apart two choices of each input can be."""
        gamma = self.controller.gamma if self.controller else np.inf
        return np.minimum(self.high - self.low, 2 * gamma)

    @property
    def rate(self) -> Array:
        return (self.high - self.low) / self.ramp if self.ramp else np.full(len(self.low), np.inf)

    @property
    def truth(self) -> Array:
        """The constants at the end of the run."""
        changed = self.constants.copy()
        changed[self.seed % len(changed)] *= 1 + self.flaws.get("change", 0)
        return changed

    @property
    def is_flawless(self) -> bool:
        return not self.flaws and self.fence != "silent end stop"

    def generator(self, purpose: str) -> np.random.Generator:
        """Each purpose has its own stream, so that no job changes what another gets."""
        return np.random.default_rng([self.seed, *purpose.encode()])

    def factors(self) -> dict[str, list[str]]:
        """The rows of the scoreboard in which this case counts."""
        return {
            "plant": [self.plant.motion],
            "flaws": [str(len(self.flaws))],
            "flaw": list(self.flaws),
            "sensors": ["few" if self.few_sensors else "whole state"],
            "noise": [f"{self.noise:.1%}"],
            "gusts": ["yes" if self.gusts else "no"],
            "rate limit": ["yes" if self.ramp else "no"],
            "fence": [self.fence],
            "feedback": ["yes" if self.controller else "no"],
            "model": [self.model],
            "job": [self.job],
        }
