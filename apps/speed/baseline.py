"""FLEX with Adam as a PyTorch user would write it, as the yardstick of compare.py.

    .venv/bin/python apps/speed/baseline.py cartpole|quadrotor|arm [STEPS]

It prints its median step in microseconds. The step is "One step" of docs/method.md, summed over
the outputs that have parameters, with a dense inverse. It has none of the default's other
extensions, so it does less work than the step that it is compared with.
"""

import statistics
import sys
import time
from collections import deque
from collections.abc import Sequence

import torch
from baseline_systems import SYSTEMS, System
from torch import Tensor

BATCH = 100
REGULARIZATION = 1e-3
LEARNED_OUTPUTS = (1, 3)  # in all three systems


def gradient(output: Tensor, inputs: Sequence[Tensor], create_graph: bool = False) -> Tensor:
    parts = torch.autograd.grad(output, inputs, retain_graph=True, create_graph=create_graph)
    return torch.cat([part.flatten() for part in parts])


def maximise_on_ball(q: Tensor, b: Tensor, gamma: float) -> Tensor:
    """The maximiser of u'Qu - 2b'u over |u| <= gamma: (Q - mu I)^-1 b, with mu found by halving."""
    values, vectors = torch.linalg.eigh(q)
    gaps, pulls = (values[-1] - values).tolist(), (vectors.T @ b).tolist()
    terms = list(zip(gaps, pulls, strict=True))
    low, high = 0.0, float(b.norm()) / gamma + 1e-300  # how far mu is above the top eigenvalue
    for _ in range(50):
        middle = (low + high) / 2
        too_long = sum((pull / (gap + middle)) ** 2 for gap, pull in terms) > gamma**2
        low, high = (middle, high) if too_long else (low, middle)
    rest = [-pull / (gap + high) for gap, pull in terms[:-1]]
    top = max(0.0, gamma**2 - sum(value**2 for value in rest)) ** 0.5
    u: Tensor = vectors @ q.new_tensor([*rest, -top if pulls[-1] > 0 else top])
    return u


class Flex:
    def __init__(self, system: System) -> None:
        self.system = system
        self.theta = list(system.parameters())
        self.adam = torch.optim.Adam(self.theta, lr=system.learning_rate)
        self.inverse = torch.eye(sum(p.numel() for p in self.theta)) / REGULARIZATION
        self.points: deque[Tensor] = deque(maxlen=BATCH)
        self.rates: deque[Tensor] = deque(maxlen=BATCH)

    def learn(self, x: Tensor, u: Tensor, after: Tensor) -> None:
        self.points.append(torch.cat([x, u]))
        self.rates.append((after - x) / self.system.dt)
        errors = self.system(torch.stack([*self.points])) - torch.stack([*self.rates])
        self.adam.zero_grad()
        errors.square().mean().backward()
        self.adam.step()

        rate = self.system(self.points[-1])
        for output in LEARNED_OUTPUTS:
            v = gradient(rate[output], self.theta)
            weighted = self.inverse @ v
            self.inverse -= torch.outer(weighted, weighted) / (1 + v @ weighted)

    def choose(self, x: Tensor) -> Tensor:
        system = self.system
        rest = torch.zeros(system.inputs)
        with torch.no_grad():
            z = torch.cat([x + system.dt * system(torch.cat([x, rest])), rest])
        rate = system(z.requires_grad_())
        slopes = torch.stack([gradient(entry, [z], create_graph=True) for entry in rate])
        gain = system.dt * slopes[:, len(x) :].detach()

        q, b = torch.zeros(system.inputs, system.inputs), torch.zeros(system.inputs)
        for output in LEARNED_OUTPUTS:
            v = gradient(rate[output], self.theta)
            # Mixed derivatives commute, so DB takes one backward pass for each input, not for each
            # parameter. The term with the rate keeps every parameter in the graph.
            along = slopes[output, : len(x)] @ gain + 0 * rate[output]
            db = torch.stack([gradient(entry, self.theta) for entry in along], 1)
            weighted = db.T @ self.inverse
            q += weighted @ db
            b -= weighted @ v
        return maximise_on_ball(q, b, system.gamma)


def explore(system: System, steps: int) -> list[float]:
    """Trains the system's model, and returns the seconds of each step, without the plant's."""
    flex, x, seconds = Flex(system), torch.tensor(system.start), []
    u = flex.choose(x)
    for _ in range(steps):
        after = x + system.dt * system.true_rate(x, u)
        clipped = torch.clamp(after, -torch.tensor(system.clip), torch.tensor(system.clip))
        start = time.perf_counter()
        flex.learn(x, u, after)
        x, u = clipped, flex.choose(clipped)
        seconds.append(time.perf_counter() - start)
    return seconds


def main(name: str, steps: str = "300") -> None:
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    print(1e6 * statistics.median(explore(SYSTEMS[name](), int(steps))))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or sys.argv[1] not in SYSTEMS:
        sys.exit(__doc__)
    main(*sys.argv[1:])
