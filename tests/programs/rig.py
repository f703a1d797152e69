"""A simulated pendulum on the far side of `flexplore serve`."""

import json
import math
import os
import subprocess
from pathlib import Path

import torch

PROGRAM = Path(os.environ["FLEXPLORE_BIN"]).resolve() / "flexplore"
DT = 0.02
TRUTH = [15.0, 1.0, 3.0]
SERVE = ["serve", "--model", "model.pt", "--states", "2", "--inputs", "1", "--dt", str(DT)]
FIT = ["fit", "--model", "model.pt", "--time", "time", "--state", "x0,x1", "--input", "u0"]


class Pendulum(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = torch.nn.Parameter(torch.zeros(3, dtype=torch.float64))

    def forward(self, z):
        q, v, u = z.unbind(1)
        return torch.stack([v, -self.theta[0] * q.sin() - self.theta[1] * v + self.theta[2] * u], 1)


def export(module, file="model.pt"):
    torch.jit.script(module).save(file)


def weights(file):
    return torch.jit.load(file).theta.tolist()


def advance(x, u):
    a, b, c = TRUTH
    return [x[0] + DT * x[1], x[1] + DT * (-a * math.sin(x[0]) - b * x[1] + c * u)]


def run(*arguments, stdin=b""):
    done = subprocess.run([PROGRAM, *arguments], input=stdin, capture_output=True, timeout=120)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    return done


def assert_refused(done, text):
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    assert text in done.stderr


class Rig:
    def __init__(self, *flags, x=(0.3, 0.0), **popen):
        self.x = list(x)
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        self.process = subprocess.Popen(
            [PROGRAM, *SERVE, "--gamma", "2", *flags], **pipes, **popen, text=True
        )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.wait()

    def send(self, request):
        self.process.stdin.write(request if isinstance(request, str) else json.dumps(request))
        self.process.stdin.write("\n")
        self.process.stdin.flush()

    def ask(self, request):
        self.send(request)
        line = self.process.stdout.readline()
        assert line, self.process.stderr.read()
        return json.loads(line)

    def steps(self, count, **keys):
        inputs = []
        for _ in range(count):
            inputs += self.ask({"x": self.x, **keys})["u"]
            self.x = advance(self.x, inputs[-1])
        return inputs

    def wait(self, status=0):
        """Returns what was written to standard error."""
        self.process.wait(timeout=60)
        messages = self.process.stderr.read()
        assert self.process.returncode == status, messages
        return messages

    def finish(self, status=0):
        self.process.stdin.close()
        return self.wait(status)
