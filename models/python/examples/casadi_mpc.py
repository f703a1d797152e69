"""Learns a pendulum, exports it as C, and lets CasADi's MPC swing it up.

python3 casadi_mpc.py
"""

import subprocess
import tempfile
from typing import Any

import casadi
import numpy as np
import numpy.typing as npt
import torch

import flexplore

Array = npt.NDArray[np.float64]

DT, HORIZON = 0.05, 30
TORQUE = 3.0  # too weak to lift the pendulum without a swing


def plant(x: Array, u: Array) -> Array:
    """The real pendulum, one period later. The controller never sees this."""
    for _ in range(200):
        x = x + DT / 200 * np.array([x[1], -9.81 * np.sin(x[0]) - 0.3 * x[1] + 2 * u[0]])
    return x


class Pendulum(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gravity = torch.nn.Parameter(torch.tensor(5.0))
        self.damping = torch.nn.Parameter(torch.tensor(0.0))
        self.gain = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        angle, speed, torque = z.unbind(1)
        acceleration = self.gain * torque - self.gravity * angle.sin() - self.damping * speed
        return torch.stack([speed, acceleration], 1)


def learn(folder: str) -> Any:
    """Explores the plant, and returns the learned step as a CasADi function."""
    model, x = Pendulum(), np.zeros(2)
    shared: dict[str, Any] = {"states": 2, "inputs": 1, "dt": DT, "integrator": "rk4"}
    with flexplore.Explorer(model, gamma=TORQUE, learner="gauss-newton", **shared) as explorer:
        for _ in range(100):
            x = plant(x, explorer.step(x))

    source, _ = flexplore.export_c(model, folder, name="pendulum", **shared)
    library = source.with_suffix(".so")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
    return casadi.external("pendulum_casadi_step", str(library))


def control(step: Any, steps: int) -> Array:
    """Runs MPC from the bottom, and returns the plant's last state."""
    problem = casadi.Opti()
    start = problem.parameter(2)
    states, torques = problem.variable(2, HORIZON + 1), problem.variable(1, HORIZON)
    problem.subject_to(states[:, 0] == start)
    problem.subject_to(states[:, 1:] == step.map(HORIZON)(states[:, :-1], torques))
    problem.subject_to(problem.bounded(-TORQUE, torques, TORQUE))
    depth = casadi.sum2(1 + casadi.cos(states[0, :]))
    problem.minimize(depth + 0.01 * casadi.sumsqr(states[1, :]) + 0.01 * casadi.sumsqr(torques))
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    problem.set_initial(torques, 1)  # hanging still is a stationary point

    x = np.zeros(2)
    for _ in range(steps):
        problem.set_value(start, x)
        plan = problem.solve()
        problem.set_initial(plan.value_variables())
        x = plant(x, plan.value(torques)[:1])
    return x


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        angle, speed = control(learn(scratch), steps=80)
    print(f"{np.arccos(-np.cos(angle)):.4f} rad from the top, at {abs(speed):.4f} rad/s")
