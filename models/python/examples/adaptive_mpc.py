"""CasADi's MPC flies a quadrotor whose mass changes, while an explorer keeps its model right.

The model is exported once. The controller then takes the explorer's parameters before each step.

python3 adaptive_mpc.py [SEEDS]
"""

import subprocess
import sys
import tempfile
from typing import Any

import casadi
import numpy as np
import numpy.typing as npt
import torch

import flexplore

Array = npt.NDArray[np.float64]

DT, HORIZON, THRUST, NOISE = 0.1, 25, 4.0, 0.005
CHANGE, STEPS, LOOK_EVERY = 150, 270, 4
BEFORE, AFTER = np.array([1, 5, 0.1]), np.array([1.3, 5, 0.1])  # mass, inertia and drag
SIZES: dict[str, Any] = {"states": 6, "inputs": 2, "dt": DT, "integrator": "rk4"}
TRIAL_GOAL = np.array([0.3, 0.3])


def rates(x: Any, u: Any, p: Any, functions: Any) -> list[Any]:
    """Of x = (east, its speed, height, its speed, tilt, its speed), in units in which g is 1."""
    mass, inertia, drag = p
    push = (u[0] + u[1]) / 2
    east = (-push * functions.sin(x[4]) - drag * abs(x[1]) * x[1]) / mass
    up = (push * functions.cos(x[4]) - drag * abs(x[3]) * x[3]) / mass - 1
    return [x[1], east, x[3], up, x[5], (u[0] - u[1]) / (2 * inertia)]


def fly(x: Array, u: Array, truth: Array) -> Array:
    """The real machine, one period later."""
    for _ in range(10):
        middle = x + DT / 20 * np.array(rates(x, u, truth, np))
        x = x + DT / 10 * np.array(rates(middle, u, truth, np))
    return x


class Quadrotor(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.p = torch.nn.Parameter(torch.tensor([1.1, 4.0, 0.15], dtype=torch.float64))

    def forward(self, x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
        return torch.stack(rates(x.unbind(1), u.unbind(1), self.p.unbind(), torch), 1)


def cost_of(x: Any, u: Any, goal: Any, mass: Any) -> Any:
    motion = x[1] ** 2 + x[3] ** 2 + x[4] ** 2 + x[5] ** 2
    effort = (u[0] - mass) ** 2 + (u[1] - mass) ** 2
    return (x[0] - goal[0]) ** 2 + (x[2] - goal[1]) ** 2 + 0.2 * motion + 0.5 * effort


def controller_for(module: torch.nn.Module, folder: str) -> Any:
    """A function of the state, the goal and the parameters, which gives the next input."""
    source, _ = flexplore.export_c(module, folder, name="quadrotor", **SIZES)
    library = source.with_suffix(".so")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    step = casadi.external("quadrotor_casadi_step_with", str(library))

    problem = casadi.Opti()
    start, goal, parameters = problem.parameter(6), problem.parameter(2), problem.parameter(3)
    states, thrusts = problem.variable(6, HORIZON + 1), problem.variable(2, HORIZON)
    problem.subject_to(states[:, 0] == start)
    problem.subject_to(states[:, 1:] == step.map(HORIZON)(parameters, states[:, :-1], thrusts))
    problem.subject_to(problem.bounded(0, thrusts, THRUST))
    costs = (cost_of(states[:, k + 1], thrusts[:, k], goal, parameters[0]) for k in range(HORIZON))
    problem.minimize(sum(costs))
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-4})
    solve = problem.to_function("mpc", [start, goal, parameters], [thrusts[:, 0]])
    return lambda *given: solve(*given).full().ravel()


def trial_cost(control: Any, parameters: Array) -> float:
    """Of a move to another place, which the heavier machine makes under these parameters."""
    x, total = np.zeros(6), 0.0
    for _ in range(40):
        u = control(x, TRIAL_GOAL, parameters)
        x = fly(x, u, AFTER)
        total += cost_of(x, u, TRIAL_GOAL, AFTER[0])
    return total


def samples_to_recover(control: Any, explores: bool, seed: int) -> float:
    """After the change, until the trial's cost stays within 5% of that under the true model."""
    noise, x, since = np.random.default_rng(seed), np.zeros(6), []
    options: dict[str, Any] = {"gamma": 0.5, "input_min": [0, 0], "input_max": [THRUST, THRUST]}
    options |= {"learner": "gauss-newton", "forgetting": 0.9, "bounds": {"p": (0.01, None)}}
    if not explores:
        options["policy"] = lambda _: np.zeros(2)
    with flexplore.Explorer(Quadrotor(), seed=seed, **SIZES, **options) as explorer:
        for t in range(STEPS):
            reading = x + noise.normal(0, NOISE, 6)
            nominal = control(reading, [0, 0], explorer.parameters())
            x = fly(x, explorer.step(reading, nominal=nominal), BEFORE if t < CHANGE else AFTER)
            if t >= CHANGE and (t - CHANGE) % LOOK_EVERY == 0:
                since.append(explorer.parameters())
    allowed = 1.05 * trial_cost(control, AFTER)
    for look in reversed(range(len(since))):
        if trial_cost(control, since[look]) > allowed:
            return np.inf if look + 1 == len(since) else LOOK_EVERY * (look + 1)
    return 0


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 1)
    with tempfile.TemporaryDirectory() as scratch:
        mpc = controller_for(Quadrotor(), scratch)
        stale = trial_cost(mpc, BEFORE) / trial_cost(mpc, AFTER) - 1
        print(f"the old mass costs {stale:.0%} more")
        for name in "with exploring", "without":
            counts = [samples_to_recover(mpc, name != "without", seed) for seed in seeds]
            print(f"{name}: {np.median(counts):g} samples; each seed: {counts}")
