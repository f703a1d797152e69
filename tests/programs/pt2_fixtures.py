"""Makes the .pt2 files of the tests, and their expected values. It needs a PyTorch with
torch.export, which Debian's is not, so the results are kept in pt2/.

PYTHONPATH=build/python python tests/programs/pt2_fixtures.py tests/programs/pt2
"""

import json
import math
import sys
import zipfile
from pathlib import Path

import model_zoo as zoo
import torch
from torch import nn

import flexplore

POINTS = [[0.3, -0.7, 1.1, 0.2], [-1.5, 0.4, 0, -0.9], [2.5, 2.5, -0.1, 3], [0, 0, 0, 0]]


class Sundry(zoo.Tied):
    """Every way to store a tensor, and the operators that LibTorch 1.13 does not have."""

    def __init__(self):
        super().__init__()
        self.first.bias.requires_grad_(False)
        self.columns = nn.Parameter(torch.randn(3, 4)[1:].t())
        self.norm, self.dropout, self.rms = nn.BatchNorm1d(4), nn.Dropout(0.5), nn.RMSNorm(4)
        self.norm.running_mean.uniform_(-1, 1)
        self.register_buffer("scale", torch.rand(2), persistent=False)
        self.shift = torch.rand(2)

    def forward(self, z):
        rates = torch.zeros(z.shape[0], 2)
        q, v, *_ = z.unbind(1)
        rates[:, 1] = q.clamp(-1, math.inf) * 0.1 - v / 3
        rates[q > 2] = 0.7
        rates += z.reshape(2 * z.shape[0], 2).sum(1).view(-1, 2) * torch.tensor([0.1, 0.2])
        rates += z.max(1, keepdim=True).values * (z[:, [3, 0]] > 0).to(z.dtype) * self.scale
        hidden = self.dropout(self.rms(self.norm(z)))[:, None, :, None].squeeze((1, 3))
        return rates + super().forward(hidden) + z @ self.columns + self.shift


class Observed(zoo.TwoArguments):
    def observe(self, x, u):
        return torch.cat([x[:, :1] * torch.tensor([2.0]), self.forward(x, u)], 1)


class Conditional(zoo.Plain):
    def forward(self, z):
        return self.last(torch.cond(z.sum() > 0, torch.sin, torch.cos, [self.first(z)]))


def without_metadata(value):
    """It holds stack traces, with the paths of the machine that made the file."""
    return value | {"metadata": {}} if "metadata" in value else value


def tidy(file):
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(file, "w") as archive:
        for name, data in members.items():
            if "/models/" in name:
                data = json.dumps(json.loads(data, object_hook=without_metadata))
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)


def make(folder):
    expected = {}

    def add(name, module, rows=6, batch=None, decompose=False):
        file, dtype = folder / f"{name}.pt2", next(module.eval().parameters()).dtype
        z, points = torch.rand(rows, 4, dtype=dtype), torch.tensor(POINTS, dtype=dtype)
        pair = isinstance(module, zoo.TwoArguments)
        example = (z[:, :2].clone(), z[:, 2:].clone()) if pair else (z,)
        if isinstance(module, Observed):
            flexplore.export(module, file, states=2, inputs=2)
        else:
            shapes = batch and [{0: batch}] * len(example)
            program = torch.export.export(module, example, dynamic_shapes=shapes)
            torch.export.save(program.run_decompositions() if decompose else program, file)
        tidy(file)
        expected[name] = {
            "rates": zoo.rates(module, points).tolist(),
            "parameters": sum(p.numel() for p in module.parameters() if p.requires_grad),
        }

    any_batch = torch.export.Dim("batch")
    add("plain", zoo.make(zoo.Plain), batch=any_batch)
    add("fixed_batch", zoo.make(zoo.InPlace, torch.float32), rows=3)
    add("bounded_batch", zoo.make(zoo.TwoArguments), batch=torch.export.Dim("rows", min=5, max=7))
    add("observed", zoo.make(Observed))
    add("conditional", zoo.make(Conditional))
    torch.set_default_dtype(torch.float64)
    try:
        add("sundry", zoo.make(Sundry), batch=any_batch)
        add("decomposed", zoo.make(Sundry), batch=any_batch, decompose=True)
    finally:
        torch.set_default_dtype(torch.float32)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    make(Path(sys.argv[1]))
