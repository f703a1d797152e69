"""Which parameters are physical: the guess, the options that override it, and the reports."""

import dataclasses
import json

import numpy as np
import pytest
import rig
import scipy.linalg
import torch
from torch import nn

import flexplore

A, B, DT = np.array([[0, 1], [-40, -0.8]]), np.array([[0], [12]]), 0.02
SIZES = {"states": 2, "inputs": 1}
FLAGS = ["--states", "2", "--inputs", "1"]


class Sketch(nn.Module):
    """Any forward pass of x and u. A part that is a shape becomes a parameter."""

    def __init__(self, body, **parts):
        super().__init__()
        self.body = body
        for name, part in parts.items():
            is_shape = isinstance(part, tuple)
            setattr(self, name, nn.Parameter(torch.rand(part) + 0.5) if is_shape else part)
        self.double()

    def forward(self, z):
        return self.body(self, z[:, :2], z[:, 2:], z)


class Observed(Sketch):
    def observe(self, z):
        return z[:, :2] @ self.C.t()


def mlp(*between, width=8, first=3):
    return nn.Sequential(nn.Linear(first, width), *(between or [nn.Tanh()]), nn.Linear(width, 2))


def plain(net):
    return Sketch(lambda s, x, u, z: s.net(z), net=net)


def linear(s, x, u, z):
    return x @ s.A.t() + u @ s.B.t()


def matrices():
    return Sketch(linear, A=(2, 2), B=(2, 1))


def two_linears():
    return Sketch(
        lambda s, x, u, z: s.a(x) + s.b(u), a=nn.Linear(2, 2, False), b=nn.Linear(1, 2, False)
    )


def grey_box():
    return Sketch(lambda s, x, u, z: (u - s.k * x + s.net(z)) / s.m, k=(2,), m=(), net=mlp())


def branching(body):
    return lambda s, x, u, z: body(s, x, u, z) * (1 if z.abs().max() < 1e9 else 2)


def frozen_first():
    net = mlp()
    net[0].requires_grad_(False)
    return plain(net)


def weight_normed():
    def body(s, x, u, z):
        first, last = (w / w.norm(dim=1, keepdim=True) for w in (s.first, s.last))
        return (z @ (s.gain * first).t() + s.shift).tanh() @ last.t()

    return Sketch(body, first=(8, 3), gain=(8, 1), shift=(8,), last=(2, 8))


def residual_blocks():
    def body(s, x, u, z):
        h = s.inward(z)
        return s.outward(h + s.up(s.down(h).relu()))

    sizes = {"inward": (3, 6), "down": (6, 4), "up": (4, 6), "outward": (6, 2)}
    return Sketch(body, **{name: nn.Linear(*size) for name, size in sizes.items()})


def spinning_body():
    def body(s, x, u, z):
        turn = torch.cross(z, z @ s.inertia.t(), dim=1)
        return (turn @ s.inverse.t())[:, :2]

    return Sketch(body, inertia=(3, 3), inverse=(3, 3))


def one_vector():
    def body(s, x, u, z):
        return s.p[0] * x + (z @ s.p[1:13].view(3, 4)).tanh() @ s.p[13:].view(4, 2)

    return Sketch(body, p=(21,))


# For each module, its physical parameters.
GUESSES = {
    "two matrices": (matrices, "A B"),
    "two nn.Linear": (two_linears, "a.weight b.weight"),
    "one nn.Linear": (lambda: plain(nn.Linear(3, 2)), "net.weight net.bias"),
    "matrices and sensors": (lambda: Observed(linear, A=(2, 2), B=(2, 1), C=(1, 2)), "A B C"),
    "matrices in a row": (
        lambda: Sketch(lambda s, x, u, z: (x.sin() @ s.K + u) @ s.M, K=(2, 2), M=(2, 2)),
        "K M",
    ),
    "a spinning body": (spinning_body, "inertia inverse"),
    "constants that are named as a network's": (
        lambda: Sketch(lambda s, x, u, z: s.weight * x.sin() + s.bias + u, weight=(), bias=()),
        "weight bias",
    ),
    "friction in rows": (
        lambda: Sketch(lambda s, x, u, z: u - s.f * (s.k * x).tanh(), f=(1, 2), k=(1, 2)),
        "f k",
    ),
    "matrices and an unknown operator": (
        lambda: Sketch(lambda s, x, u, z: linear(s, x.lgamma(), u, z), A=(2, 2), B=(2, 1)),
        "A B",
    ),
    "matrices and a branch": (lambda: Sketch(branching(linear), A=(2, 2), B=(2, 1)), "A B"),
    "a network": (lambda: plain(mlp()), ""),
    "a network as narrow as the state": (lambda: plain(mlp(nn.ReLU(), width=2)), ""),
    "a network with gains and slopes": (
        lambda: plain(nn.Sequential(nn.LayerNorm(3), mlp(nn.LayerNorm(8), nn.PReLU()))),
        "",
    ),
    "a network with a scale": (
        lambda: Sketch(lambda s, x, u, z: s.scale * s.net(z), scale=(2,), net=mlp(nn.SiLU())),
        "",
    ),
    "a network and sensors": (
        lambda: Observed(lambda s, x, u, z: s.net(z), C=(1, 2), net=mlp()),
        "",
    ),
    "a network and a branch": (lambda: Sketch(branching(plain(mlp()).body), net=mlp()), ""),
    "a frozen first layer": (frozen_first, ""),
    "normalised matrices": (weight_normed, ""),
    "residual blocks": (residual_blocks, ""),
    "radial functions": (
        lambda: Sketch(
            lambda s, x, u, z: (-((z[:, None] - s.centres) ** 2).sum(2)).exp() @ s.heights,
            centres=(7, 3),
            heights=(7, 2),
        ),
        "",
    ),
    "convolutions": (
        lambda: Sketch(
            lambda s, x, u, z: s.last(s.first(z[:, :, None]).tanh())[:, :, 0],
            first=nn.Conv1d(3, 8, 1),
            last=nn.Conv1d(8, 2, 1),
        ),
        "",
    ),
    "the built-in network": (lambda: flexplore.Network(2, 1), ""),
    "a grey box": (grey_box, "k m"),
    "a grey box with matrices": (
        lambda: Sketch(
            lambda s, x, u, z: x @ s.A.t() + (u + s.net(z)[:, :1]) @ s.B.t(),
            A=(2, 2),
            B=(2, 1),
            net=mlp(),
        ),
        "A B",
    ),
    "a grey box and a branch": (
        lambda: Sketch(branching(grey_box().body), k=(2,), m=(), net=mlp()),
        "k m",
    ),
    "a grey box in one vector": (one_vector, "p[0]"),
    "a gain on a frozen network": (
        lambda: Sketch(lambda s, x, u, z: s.g * s.net(z), g=(), net=mlp().requires_grad_(False)),
        "g",
    ),
}


def explorer_of(module, **options):
    return flexplore.Explorer(module, **SIZES, dt=DT, gamma=1, **options)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def log():
    step = scipy.linalg.expm(DT * np.block([[A, B], [np.zeros((1, 3))]]))[:2]
    random = np.random.default_rng(0)
    inputs, states = random.uniform(-1, 1, 80).repeat(5), [np.zeros(2)]
    for u in inputs[:-1]:
        states.append(step @ np.r_[states[-1], u])
    return {"dt": DT, "state": states + random.normal(0, 0.002, (400, 2)), "input": inputs}


def write_log(log):
    rows = np.column_stack([DT * np.arange(400), log["state"], log["input"]])
    np.savetxt("log.csv", rows, delimiter=",", header="time,x0,x1,u0", comments="")


def answer_of(*words, stdin=b""):
    done = rig.run(*words, stdin=stdin)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("name", GUESSES)
def test_the_guess_follows_the_structure_on_either_engine(name):
    make, physical = GUESSES[name]
    for engine in "auto", "autograd":
        with explorer_of(make(), engine=engine) as explorer:
            assert explorer.roles().physical == physical.split()


@pytest.mark.parametrize(
    "name", ["two nn.Linear", "a network with gains and slopes", "convolutions", "a grey box"]
)
def test_a_file_has_the_roles_of_its_module(name):
    module = GUESSES[name][0]()
    flexplore.export(module, "model.pt", **SIZES)
    with explorer_of(module) as explorer:
        roles = dataclasses.asdict(explorer.roles())
    assert answer_of("check", "model.pt", *FLAGS, "--json")["roles"] == roles


@pytest.mark.parametrize("make", [matrices, two_linears])
def test_a_linear_model_gets_estimates(make, log):
    module = make()
    for parameter, guess in zip(
        module.parameters(), ([[0, 1], [-30, -1]], [[0], [10]]), strict=True
    ):
        parameter.data = torch.tensor(guess, dtype=torch.float64)
    result = flexplore.fit(module, **log)
    assert result.integrator == "adaptive" and result.roles.weights == []
    for estimate, truth in zip(result.estimates, [*A.ravel(), *B.ravel()], strict=True):
        _, value, error, identified = dataclasses.astuple(estimate)
        assert identified and abs(value - truth) < 4 * error < 0.4
        assert estimate.role == "physical"


@pytest.mark.parametrize("learner", ["adam", "gauss-newton"])
def test_physical_matrices_are_learned_from_a_random_draw(learner):
    module, x, load = nn.Linear(3, 2).double(), np.zeros(2), np.array([0, 20])
    with explorer_of(module, learner=learner) as explorer:
        for _ in range(500):
            x = x + DT * (A @ x + B @ explorer.step(x) + load)
    assert np.array(module.weight.tolist()) == pytest.approx(np.hstack([A, B]), abs=0.1)
    assert module.bias.tolist() == pytest.approx(load, abs=0.1)


def test_matrices_that_are_named_as_weights_make_a_network(log):
    result = flexplore.fit(matrices(), **log, weights=["A", "B"], iterations=3)
    assert (result.integrator, result.estimates) == ("euler", [])
    assert result.roles == flexplore.Roles(physical=[], weights=["A", "B"])
    assert "Physical parameters: none. A network's weights: A, B." in result.text


def test_a_grey_box_reports_its_physics_and_keeps_every_estimate(log):
    module = grey_box()
    count = sum(parameter.numel() for parameter in module.parameters())
    with explorer_of(module) as explorer:
        roles = [estimate.role for estimate in explorer.estimates()]
    assert roles == 3 * ["physical"] + (count - 3) * ["weight"]

    fitted = flexplore.fit(module, **log, iterations=2, integrator="euler")
    assert [estimate.role for estimate in fitted.estimates] == roles
    planned = flexplore.design(grey_box(), **SIZES, dt=DT, gamma=1, steps=20, effort=0.01)
    for result in fitted, planned:
        assert result.roles.physical == ["k", "m"]
        assert "k[1]" in result.text and "net.0.weight[" not in result.text
        assert "net.0.weight, net.0.bias" in result.text
        assert ">k[1]<" in result.html and ">net.0.weight[0,0]<" not in result.html


def test_every_command_that_takes_a_model_takes_the_roles(log):
    flexplore.export(matrices(), "model.pt", **SIZES)
    write_log(log)
    timing = ["--dt", str(DT)]
    design = ["design", "--model", "model.pt", *FLAGS, *timing, "--gamma=1", "--steps=20"]
    reporting = [
        ["check", "model.pt", *FLAGS, "--json"],
        [*rig.FIT, "log.csv", "--iterations=2", "--json"],
        [*design, "--effort=0.01", "--save=plan.csv", "--json"],
        [*rig.SERVE, "--gamma=1"],
    ]
    for words in reporting:
        answer = answer_of(*words, "--physical=A", "--weights=B", stdin=b'{"estimates": true}\n')
        assert answer["roles"] == {"physical": ["A"], "weights": ["B"]}
        if words[0] != "check":
            assert [e["role"] for e in answer["estimates"]] == 4 * ["physical"] + 2 * ["weight"]
    others = [
        ["export", "model.pt", *FLAGS, *timing, "--name=plant", "--out=c"],
        ["run", "pendulum", "--model=model.pt", "--steps=2"],
    ]
    for words in others:
        assert rig.run(*words, "--weights=B").returncode == 0
    for words in reporting + others:
        rig.assert_refused(
            rig.run(*words, "--physical=C"), "--physical: the model has no trainable"
        )
    both = rig.run(*reporting[0], "--physical=A,B", "--weights=B")
    rig.assert_refused(both, "B is named in both --physical and --weights")
    rig.assert_refused(rig.run("run", "pendulum", "--weights=theta"), "need --model")


def test_python_names_the_keyword_of_a_bad_role():
    with pytest.raises(flexplore.BadInput, match=r'`weights`: the model has no trainable.*"C"'):
        explorer_of(matrices(), weights="A,C")
    with pytest.raises(flexplore.BadInput, match="A is named in both `physical` and `weights`"):
        flexplore.Controller(
            matrices(), lambda x, u: x, **SIZES, dt=DT, physical="A", weights=["A"]
        )


def test_a_checkpoint_opens_under_other_roles():
    for steps, weights in enumerate([["A", "B"], None, ["A", "B"]]):
        with explorer_of(matrices(), checkpoint="run.checkpoint", weights=weights) as explorer:
            assert explorer.status().steps == 30 * steps
            x = np.zeros(2)
            for step in range(30):
                x = x + DT * (A @ x + B @ explorer.step(x, reset=step == 0))
