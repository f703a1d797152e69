"""The compiled engine against PyTorch, at the points where operators are easiest to get wrong.

A model compiles only if all its derivatives agree with autograd's, so these tests cover them too.
Each is recorded twice: from its file by the command, and from the module by the Python package.
"""

import itertools
import json
import math
import subprocess

import pytest
import torch
from rig import PROGRAM
from torch import nn

import flexplore

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")

AWKWARD = [-2002, -98, -49, -2.5, -1, -0.5, 0, 0.1, 0.5, 1, 1.5, 2, 3, 49, 147, 300, 1000, 1600]
PAIRS = list(itertools.product(AWKWARD, [-49, -2.5, 0.1, 1, 2, 49]))


def doubles(values):
    return torch.tensor(values, dtype=torch.float64)


def ask(file, states, requests):
    command = [PROGRAM, "serve", f"--model={file}", f"--states={states}", "--inputs=1"]
    command += ["--dt=0.1", "--gamma=1", "--lr=0", "--engine=compiled"]
    lines = "".join(json.dumps(request) + "\n" for request in requests)
    done = subprocess.run(command, input=lines, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def assert_compiles_right(folder, module, states, points, names=None, tolerance=1e-11, then=()):
    """A point gives the first entries of z. Where PyTorch throws, no rate may be a number.

    Returns the replies to the requests in `then`.
    """
    flexplore.export(module, folder / "model.pt", states=states, inputs=1)
    z = doubles([[*point, *[0.5] * (states + 1 - len(point))] for point in points])
    requests = [{"predict": {"x": row[:-1], "u": row[-1:]}} for row in z.tolist()]
    replies = ask(folder / "model.pt", states, [*requests, *then])
    options = {"states": states, "inputs": 1, "dt": 0.1, "gamma": 1, "engine": "compiled"}
    with flexplore.Explorer(module, **options) as explorer:
        for row in z:
            rate = explorer.predict(row[:-1], row[-1:]).rate
            replies.append({"rate": [value if math.isfinite(value) else None for value in rate]})
    wrong = []
    for row, reply in zip([*z, *z], replies[: len(z)] + replies[-len(z) :], strict=True):
        try:
            expected = module(row[None].to(next(module.parameters()).dtype))[0].tolist()
        except (RuntimeError, IndexError):
            expected = [math.nan] * states
        for k, (ours, theirs) in enumerate(zip(reply["rate"], expected, strict=True)):
            if ours != (pytest.approx(theirs, rel=tolerance) if math.isfinite(theirs) else None):
                wrong.append((names[k] if names else k, row[:2].tolist(), ours, theirs))
    assert not wrong
    return replies[len(z) : -len(z)]


def put(target, index, value, accumulate=False):
    return target.clone().index_put_(index, value, accumulate)


def assign(target, index, value):
    target = target.clone()
    target[index] = value
    return target


class Formulas(nn.Module):
    """A rate for each formula of x, y and v = (x, y, 2). A wide result is summed with weights."""

    def __init__(self, formulas, **names):
        super().__init__()
        self.formulas, self.names = formulas, names
        self.gain = nn.Parameter(torch.ones(len(formulas)))
        self.p = nn.Parameter(torch.tensor(2.0))
        self.learned = nn.Parameter(torch.tensor([-1.0, 0.5, 2, 49]))
        self.register_buffer("knots", torch.tensor([-49, -1, 0.5, 0.5, 3, 300]))
        self.register_buffer("grid", torch.arange(42.0).view(7, 6).sin())

    def forward(self, z):
        x, y = z[:, 0], z[:, 1]
        known = {"x": x, "y": y, "v": torch.stack([x, y, 0 * x + 2], 1), "s": self}
        known |= vars(torch) | globals()
        for name, formula in self.names.items():
            known[name] = eval(formula, known)
        rates = []
        for formula in self.formulas:
            value = eval(formula, known).to(z.dtype).unsqueeze(-1).flatten(1)
            rates.append((value * torch.arange(1, value.shape[1] + 1).to(z.dtype)).sum(1))
        return self.gain * torch.stack(rates, 1)


def check_formulas(folder, text, points=PAIRS, tolerance=1e-11, then=(), **names):
    formulas = [part.strip() for line in text.strip().splitlines() for part in line.split(";")]
    module = Formulas(formulas, **names).double()
    return assert_compiles_right(folder, module, len(formulas), points, formulas, tolerance, then)


def test_rounding_and_division(tmp_path):
    formulas = """
        x % 49; x % -49; x % y; x % 0.1; fmod(x, 49); fmod(x, y); x % s.p
        floor(x / 49); ceil(x / 49); trunc(x / 49); frac(x / 49); (x / 49).long(); sign(x / 49 - 1)
        round(x); round(x / 2); round(x, decimals=-1); round(x / 4, decimals=1); x / 49 >= 1
        div(x, y, rounding_mode="floor"); div(x, y, rounding_mode="trunc"); x.long() % 3
        div(x.long(), 49, rounding_mode="floor"); deg2rad(x); rad2deg(x); v.mean(1) == 2
        floor(log10(x.abs() + (x == 0))); floor(log2(4 * y.abs())); floor(y.abs() ** s.p)
    """
    check_formulas(tmp_path, formulas)


def test_masks_extremes_and_powers(tmp_path):
    formulas = """
        (x > 300) + (x > 1500); (x > 0) * (y > 0); (x > 0).long() + (y > 0); (v > 1).sum(1)
        x >= y; x <= y; x == y; x != y; x < y; (x > 0) ^ (y > 0); ~(x > 0) | (y > 1) & (x < 2)
        x.bool(); logical_and(x, y); logical_xor(x, y); logical_not(x); (v > 1).any(1)
        (v > 0).all(1); (v > 1).cumsum(1); maximum(x > 0, y > 0)
        isnan(x.sqrt()); x.sqrt() >= 1; x.sqrt() <= 1; x.sqrt() != 1
        where(x > y, 1.5, x); (x > 0).clone().add_(y > 0); relu(x.abs().log())
        v.max(1).values; v.max(1).indices; v.min(1, True).values; v.min(1).indices; v.argmax(1)
        v.argmin(1); v.amax(1); max(x, y); minimum(x, y); v.norm(math.inf, 1); clamp(x, -s.p, s.p)
        clamp(x, y, s.p); clamp(x, max=y); x.clamp_min(y); (x + 2000) ** s.p; x ** (s.p - 2)
        x ** (s.p + 1); x.abs() ** (s.p / 3); y ** (s.p / 4); s.p ** y
    """
    check_formulas(tmp_path, formulas)


def test_tables_and_indices(tmp_path):
    formulas = """
        i; searchsorted(s.knots, v, right=True); bucketize(x, s.knots); searchsorted(s.learned, v)
        searchsorted(s.learned.flip(0), v, side="right"); searchsorted(v.cumsum(1), y[:, None])
        s.grid[i, j]; s.grid[i]; s.grid[i - 7, -1]; s.grid[:, j].t(); s.learned[j]
        s.grid.take(i - 9); v.index_copy(1, tensor([2, 0]), v[:, :2])
        s.knots[(i - 1).clamp(0, 5)]; s.grid.index_select(0, i); v.gather(1, j[:, None])
        v.scatter(1, j[:, None], 7.0); v.scatter_add(1, stack([j, 0 * j, j], 1), v * v)
        v.index_add(1, tensor([0, 0, 2]), v * v, alpha=2); v.index_fill(1, tensor([-1]), 3)
        put(v.t(), (tensor([1, 1]),), v.t()[:2], True).t(); nn.functional.pad(v, (2, -1), value=3)
        v[:, tensor([True, False, True])]; v.diag_embed(1); v.roll(-4, 1); v.repeat(1, 2)
        v.diag_embed()[:, tensor([0, 2]), tensor([[0], [2]])]
        diagonal_copy(v[:, None] * v.cos()[:, :, None], 1, 2, 1); s.p * x[:, None] * s.grid.diag(2)
        v.select_scatter(x * y, 1, -2); v.slice_scatter(v[:, 1:] * v[:, 1:], 1, -9, None, 2)
        (v[:, None] * v[:, :, None]).triu(1); v[:, :1] * s.learned.diag(-1).diag(-1)
    """
    check_formulas(tmp_path, formulas, i="searchsorted(s.knots, x.contiguous())", j="v.argmax(1)")


def test_masked_assignment(tmp_path):
    formulas = """
        assign(x, x > 1, 0); assign(v, v < 0, s.p); assign(v, x > y, s.learned[:3])
        assign(x, m, -s.p * y[m].sin() + x[m]); assign(v, m, v[m] * s.learned[:3])
        assign(x, x > 0, x[x > 0].log()); put(x, (m,), y[m], True); assign(x > 0, m, False)
    """
    check_formulas(tmp_path, formulas, m="x >= y")


def test_layers_and_products(tmp_path):
    formulas = """
        w.tanh() + w.sigmoid(); w.relu(); F.leaky_relu(w, 0.2); F.elu(w, 0.7); selu(w); F.gelu(w)
        F.gelu(w, approximate="tanh"); F.silu(w); F.mish(w); F.softplus(w, 3, 1); F.hardtanh(w)
        w.softmax(1); F.layer_norm(w, [3], s.learned[:3], s.learned[1:]); F.normalize(w + 3)
        F.batch_norm(w, s.knots[:3], s.knots[3:], s.learned[:3]); F.dropout(w, 0.5, False)
        F.linear(w, s.grid[:2, :3] * s.p, s.learned[:2]); w @ s.learned[:3]; w.prod(1); w.mean(1)
        x * vdot(s.learned, s.knots[:4])
        einsum("ni,ij,nk->nj", w, s.grid[:3, :3], w.sin()); addcmul(w, w, w.cos(), value=0.5)
        lerp(w, s.learned[:3], 0.25); linalg.cross(w, w.sin()); atan2(w, w.square() + 1)
        hypot(w, s.learned[:3]); (w + 3).norm(dim=1); linalg.vector_norm(w + 3, 3, 1); 1 - w
        cat([w, w * w], 1).view(-1, 2, 3).transpose(1, 2).reshape(-1, 6).chunk(2, 1)[1]
        w.split([1, 2], 1)[1]; w.clone().add_(s.p).mul_(0.7).relu_()
        w.masked_fill(w > 0.2, 0.3); (-s.p).exp() * x; zeros(3).unsqueeze_(0) + w
        w * s.grid.half()[0, 1]
    """
    check_formulas(tmp_path, formulas, SMALL, 1e-10, F="nn.functional", w="v / 3")


def test_an_index_out_of_range_gives_no_number(tmp_path):
    check_formulas(tmp_path, "s.knots[x.long()]; y", [[x, 1] for x in [*AWKWARD, -6, -7, 5, 6]])


# Entries that cross zero and tie in size, so that every order of the pivots occurs.
MATRICES = {
    "a": "stack([x, y, 1 + 0 * x, y, s.p + 0 * x, x, 0 * x - 1, x * y, y], 1).view(-1, 3, 3)",
    "spd": "a @ a.mT + s.p * eye(3).double()",
    "big": "(s.grid @ s.grid.t() + eye(7).double()).flip(0) * (s.p + x[:, None, None] * eye(7))",
}
SMALL = list(itertools.product([-3, -1, 0, 0.5, 1.5, 4], [-2, -0.5, 0.25, 3]))


def test_linear_algebra(tmp_path):
    formulas = """
        linalg.solve(a, v.unsqueeze(2)); linalg.solve(a, v); linalg.solve(a, spd, left=False)
        linalg.inv(a); inverse(a[:, :1, :1] + 9); linalg.det(a); det(a[:, :2, :2]); slogdet(a)[1]
        linalg.solve(s.learned.view(2, 2), v[:, :2, None]); linalg.solve_ex(a, v)[0]
        linalg.cholesky(spd); linalg.cholesky(spd, upper=True); linalg.det(big)
        cholesky_solve(a, linalg.cholesky(spd)); cholesky_solve(a, linalg.cholesky(spd).mT, True)
        linalg.solve_triangular(spd, a, upper=True); linalg.solve_triangular(spd, a, upper=False)
        linalg.solve_triangular(a, spd, upper=True, left=False, unitriangular=True)
        linalg.solve(big, big[:, 0].cos()); linalg.inv(stack([a, spd], 1))
        det(v[:, None] * v[:, :, None] - 1); det(v.diag_embed())
        cholesky_inverse(linalg.cholesky(spd))
    """
    check_formulas(tmp_path, formulas, SMALL, 1e-9, **MATRICES)


@pytest.mark.parametrize("formula", ["linalg.solve(a, v[:, :2])", "linalg.cholesky(a)"])
def test_a_singular_matrix_is_rejected_and_the_run_goes_on(tmp_path, formula):
    # tanh would turn an infinity into a plausible number.
    matrix = "stack([x, y, y, s.p / 2 + 0 * x], 1).view(-1, 2, 2) + diag(doubles([6, 0]))"
    points = [[-6, 0], [-2, 2], [10, -4], [3, 1], [-7, 0]]
    states = [[1, 1], [1.1, 1], [-2, 2], [1.2, 1], [1.3, 1.1]]
    requests = [request for x in states for request in ({"x": x}, {"status": True})]
    replies = check_formulas(tmp_path, f"{formula}.tanh(); y", points, then=requests, a=matrix)
    assert all(abs(reply["u"][0]) <= 1 for reply in replies[::2])
    assert [status["rejected"] for status in replies[1::2]] == [False, False, False, True, False]


class MakesTensors(nn.Module):
    def __init__(self):
        super().__init__()
        self.p = nn.Parameter(torch.tensor([0.3, 0.7]))

    def forward(self, z):
        rates = torch.zeros(z.shape[0], 2)
        rates[:, 0] = z[:, :2] @ torch.tensor([0.1, 0.2]) * self.p[0]
        rates[:, 1] = (z @ torch.eye(3))[:, torch.tensor([2])].sum(1) * self.p[1]
        rates[z[:, 0] > 2] = 0.1
        return rates + torch.full([2], 0.3) + (z[:, :1] > 0) * 0.7


def test_a_module_written_with_double_as_the_default_dtype(tmp_path):
    torch.set_default_dtype(torch.float64)
    try:
        assert_compiles_right(tmp_path, MakesTensors(), 2, SMALL)
    finally:
        torch.set_default_dtype(torch.float32)


class NeedsFloats(MakesTensors):
    def forward(self, z):
        return self.p * (z.float() @ torch.ones(3, 1))


def test_a_double_module_may_rely_on_float_as_the_default_dtype(tmp_path):
    assert_compiles_right(tmp_path, NeedsFloats().double(), 2, SMALL, tolerance=1e-6)


def test_weight_norm(tmp_path):
    torch.manual_seed(0)
    layers = [nn.utils.weight_norm(nn.Linear(3, 5)), nn.Tanh(), nn.Linear(5, 2)]
    assert_compiles_right(tmp_path, nn.Sequential(*layers).double(), 2, SMALL)
