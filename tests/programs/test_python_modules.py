"""Which modules the Python package compiles, which run on autograd, and which it refuses."""

import ast
import logging
from pathlib import Path

import model_zoo as zoo
import numpy as np
import pytest
import torch

import flexplore

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")


def start(module, **options):
    return flexplore.Explorer(module, states=2, inputs=2, dt=0.1, gamma=1, **options)


def explored(module, steps=12, **options):
    """The engine, the inputs, and the rate at one point afterwards."""
    with start(module, **options) as explorer:
        x, inputs = np.array([0.3, -0.2]), []
        for _ in range(steps):
            inputs.append(explorer.step(x))
            x = x + 0.1 * (inputs[-1] - np.sin(x[::-1]))
        return explorer.status().engine, np.array(inputs), explorer.predict([1, 2], [3, 4]).rate


class Physical(torch.nn.Module):
    """It has an operator on a parameter alone, and a tensor that is filled in and then used."""

    def __init__(self):
        super().__init__()
        self.log_mass = torch.nn.Parameter(torch.tensor([0.1, 0.4]))

    def forward(self, z):
        rates = torch.zeros(z.shape[0], 2, dtype=z.dtype)
        rates[:, 0] = z[:, 2] - z[:, 1].sin()
        rates[:, 1] = z[:, 3] - z[:, 0].sin()
        return rates / self.log_mass.exp()


KINDS = [zoo.Plain, zoo.TwoArguments, zoo.Unused, zoo.Tied, zoo.PartlyFrozen, zoo.Buffered]
KINDS += [zoo.Relu, zoo.InPlace, zoo.DropoutAndBatchNorm, Physical]


@pytest.mark.parametrize("kind", KINDS)
def test_a_module_compiles_and_explores_as_on_autograd(kind):
    module = zoo.make(kind)
    engine, inputs, rate = explored(module)
    assert engine == "compiled"
    assert rate == pytest.approx(
        zoo.rates(module.eval(), torch.tensor([[1.0, 2, 3, 4]]).double())[0].tolist()
    )
    assert explored(zoo.make(kind), engine="autograd")[1] == pytest.approx(inputs, abs=1e-6)


@pytest.mark.parametrize("kind", [zoo.TwoArguments, zoo.Tied, Physical])
@pytest.mark.parametrize("traced", [False, True])
def test_a_torchscript_module_does_what_its_source_does(tmp_path, kind, traced):
    source, z = zoo.make(kind), torch.rand(4, 4).double()
    example = (z[:, :2], z[:, 2:]) if kind is zoo.TwoArguments else (z,)
    script = torch.jit.trace(source, example) if traced else torch.jit.script(source)
    engine, inputs, _ = explored(script, save=tmp_path / "m.pt", integrator="rk4")
    assert engine == "compiled"
    assert inputs == pytest.approx(explored(zoo.make(kind), integrator="rk4")[1], abs=1e-9)
    saved = flexplore.load(tmp_path / "m.pt")
    assert torch.equal(saved(*example), script(*example))
    with start(saved) as explorer:
        assert explorer.status().integrator == "rk4"


class Formula(zoo.Plain):
    def __init__(self, formula):
        super().__init__()
        self.formula = formula
        self.register_buffer("scale", torch.tensor([2.0, 3.0]))

    def forward(self, z):
        return self.formula(self, super().forward(z), z)


def without_gradients(y):
    with torch.no_grad():
        return y.sin()


def hamiltonian(module, y, z):
    z = z if z.requires_grad else z.requires_grad_()
    energy = module.first(z).tanh().sum()
    return y + torch.autograd.grad(energy, z, create_graph=True)[0][:, :2]


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        (lambda s, y, z: y * s.scale.tolist()[1] * float(s.scale[0]), None),
        (lambda s, y, z: y + y.digamma().tanh(), "no aten::digamma"),
        (lambda s, y, z: y + y.detach().sin(), "stops or redefines"),
        (lambda s, y, z: y + y.data.sin(), "stops or redefines"),
        (lambda s, y, z: y + without_gradients(y), "stops or redefines"),
        (lambda s, y, z: y if z.tolist()[0][0] < 40 else -y, "reads a tensor's value"),
        (lambda s, y, z: y if z.max() < 40 else -y, "reads a tensor's value"),
        (lambda s, y, z: y.half().double(), "to the dtype float16"),
        (hamiltonian, "no aten::tanh_backward"),
    ],
)
def test_what_cannot_be_compiled_runs_on_autograd_and_says_why(caplog, formula, cause):
    module = zoo.make(lambda: Formula(formula))
    with caplog.at_level(logging.INFO, "flexplore"):
        engine, inputs, rate = explored(module, 4)
    assert engine == ("autograd" if cause else "compiled")
    assert (cause or "") in caplog.text
    assert (np.linalg.norm(inputs, axis=1) <= 1).all()
    assert rate == pytest.approx(module(torch.tensor([[1.0, 2, 3, 4]]).double())[0].tolist())


@pytest.mark.parametrize(
    ("module", "cause"),
    [
        (zoo.AlwaysRandom(), "different results"),
        (zoo.TupleOutput(), "returned a tuple"),
        (zoo.Plain().requires_grad_(False), "no trainable parameter"),
        (zoo.Plain().half(), "dtype float16"),
        (torch.nn.Linear(5, 2), r"forward failed for an input of \[1, 4\].*shapes"),
        (Formula(lambda s, y, z: y - y.mean(0)), "mixes the rows"),
        ("model.pt", "flexplore.load"),
    ],
)
def test_a_module_that_cannot_serve_is_refused_with_the_cause(module, cause):
    with pytest.raises(flexplore.BadInput, match=cause):
        start(module)


def test_a_module_that_raises_at_some_states_costs_only_those(caplog):
    def picky(module, y, z):
        if (z[:, 0] > 50).any():
            raise ArithmeticError("beyond the table")
        return y

    with start(zoo.make(lambda: Formula(picky))) as explorer:
        for x in [0, 0], [60, 0], [61, 0]:
            assert np.linalg.norm(explorer.step(x)) <= 1
        assert explorer.status().model_error == "beyond the table"
        with pytest.raises(flexplore.BadInput, match="beyond the table"):
            explorer.predict([60, 0], [0, 0])
    assert "beyond the table" in caplog.text


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("engine", ["compiled", "autograd"])
def test_the_callers_grad_mode_changes_nothing(mode, engine):
    module = zoo.make(zoo.Plain)
    with mode():
        inputs = explored(module, engine=engine)[1]
    assert inputs.tolist() == explored(zoo.make(zoo.Plain), engine=engine)[1].tolist()


def test_private_names_of_pytorch_serve_only_torchscript_files():
    def private(name):
        return any(part[:1] == "_" and part[-2:] != "__" for part in name.split("."))

    files = list(Path(flexplore.__file__).parent.glob("*.py"))
    assert len(files) > 10
    ours = {"_native", "_learned", "_logs", "_recording", "_pt2", "_torchscript"}
    found = set()
    for file in files:
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
                names = [node.attr]
            elif isinstance(node, ast.ImportFrom) and not node.module.startswith("flexplore"):
                names = [node.module, *(alias.name for alias in node.names)]
            else:
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            found |= {file.name for name in names if private(name) and name not in ours}
    assert found == {"_torchscript.py"}
