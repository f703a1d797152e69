"""Exports a model, explores a simulated pendulum through `flexplore serve`, and loads it back.

It needs only PyTorch, and shows the protocol that a client in any language speaks:

    python3 plain_serve.py build/bin/flexplore
"""

import json
import math
import subprocess
import sys
import tempfile

import torch

# torch.jit.script and torch.jit.load, under names that PyTorch 2.16 still has.
from torch.jit._script import script
from torch.jit._serialization import load

DT = 0.02
GRAVITY, FRICTION, GAIN = 9.81, 0.5, 2.0


class Pendulum(torch.nn.Module):
    """The physics is known, and its three constants are not."""

    def __init__(self) -> None:
        super().__init__()
        self.gravity = torch.nn.Parameter(torch.tensor(1.0))
        self.friction = torch.nn.Parameter(torch.tensor(0.0))
        self.gain = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, z: torch.Tensor) -> torch.Tensor:
        angle, speed, torque = z.unbind(1)
        acceleration = self.gain * torque - self.gravity * angle.sin() - self.friction * speed
        return torch.stack([speed, acceleration], 1)


def apply(x: list[float], u: list[float]) -> list[float]:
    """The plant: one period later."""
    angle, speed = x
    acceleration = GAIN * u[0] - GRAVITY * math.sin(angle) - FRICTION * speed
    return [angle + DT * speed, speed + DT * acceleration]


def main(program: str = "flexplore") -> None:
    with tempfile.TemporaryDirectory() as folder:
        model, learned = f"{folder}/model.pt", f"{folder}/learned.pt"
        script(Pendulum()).save(model)

        command = [program, "serve", "--model", model, "--save", learned, "--lr", "0.1"]
        command += ["--states", "2", "--inputs", "1", "--dt", str(DT), "--gamma", "2"]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as serve:
            assert serve.stdin and serve.stdout
            x = [0.0, 0.0]
            for _ in range(1000):
                print(json.dumps({"x": x}), file=serve.stdin, flush=True)
                reply = json.loads(serve.stdout.readline() or '{"error": "serve has ended"}')
                if "error" in reply:
                    sys.exit(reply["error"])
                x = apply(x, reply["u"])
        # At the end of its input, serve saves the model and exits.
        if serve.returncode != 0:
            sys.exit(serve.returncode)

        net = Pendulum()
        net.load_state_dict(load(learned).state_dict())

    for (name, value), truth in zip(net.named_parameters(), (GRAVITY, FRICTION, GAIN), strict=True):
        print(f"{name:8} learned {value.item():.3f} true {truth:.3f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
