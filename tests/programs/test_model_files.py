"""Model files as Python makes them: each one works and is right, or is refused with the cause."""

import json
import os
import pickle
import re
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import model_zoo as zoo
import pytest
import torch
from flex_rule import FlexRule

PROGRAM = Path(os.environ["FLEXPLORE_BIN"]) / "flexplore"
SIZES = ["--states", str(zoo.STATES), "--inputs", str(zoo.INPUTS)]
DT, GAMMA, REGULARIZATION = 0.1, 1.5, 0.05
HOW_TO_EXPORT = r"flexplore\.export\("
OUR_VERSION = ".".join(torch.__version__.split(".")[:2])


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.pt"


def save(file, module, trace=False, batch=3):
    if not trace:
        return torch.jit.script(module).save(str(file))
    z = torch.randn(batch, 4, dtype=next(module.parameters()).dtype)
    example = (z[:, :2], z[:, 2:]) if isinstance(module, zoo.TwoArguments) else z
    return torch.jit.trace(module, example, check_trace=False).save(str(file))


def check(file):
    command = [PROGRAM, "check", file, *SIZES, "--json"]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


def accepted(file):
    done = check(file)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_refused(file, *patterns):
    done = check(file)
    assert done.returncode == 2, done.stdout + done.stderr
    assert file.name in done.stderr
    said = done.stderr.replace(str(file.parent), "")
    assert "frame #" not in said, "a C++ backtrace is no message"
    for pattern in patterns:
        assert re.search(pattern, said), said


def serve(file, requests, *flags):
    command = [PROGRAM, "serve", "--model", file, *SIZES, f"--dt={DT}", f"--gamma={GAMMA}", *flags]
    lines = "".join(json.dumps(request) + "\n" for request in requests)
    done = subprocess.run(command, input=lines, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


def transitions(count, centre=0.0):
    """Points z = (x, u), and the requests that report them as one trajectory."""
    z = torch.randn(count, 4, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    z[:, 0] += centre
    requests = [{"x": point[:2].tolist()} for point in z]
    for request, before in zip(requests[1:], z[:-1], strict=True):
        request["u"] = before[2:].tolist()
    return z, requests


def assert_follows_the_rule(file, module, *flags, row=1, centre=0.0, tolerance=1e-5):
    """The chosen inputs depend on f and on all its derivatives, so they test them all."""
    z, requests = transitions(8, centre)
    frozen = [f"--row={row}", "--lr=0", f"--regularization={REGULARIZATION}"]
    replies = serve(file, requests, *frozen, *flags)
    rule = FlexRule(module, row, DT, GAMMA, REGULARIZATION)
    for point, reply in zip(z, replies, strict=True):
        assert reply["u"] == pytest.approx(rule.choose(point[:2]).tolist(), abs=tolerance)
        rule.observe(point[:2], point[2:])


def rewrite(file, edit):
    """Passes each record of the archive through edit(name, data)."""
    with zipfile.ZipFile(file) as archive:
        records = {name: archive.read(name) for name in archive.namelist()}
    edited = {name: edit(name.split("/", 1)[1], data) for name, data in records.items()}
    assert edited != records
    with zipfile.ZipFile(file, "w") as archive:
        for name, data in edited.items():
            archive.writestr(name, data)


@pytest.mark.parametrize("engine", ["compiled", "autograd"])
@pytest.mark.parametrize("row", [0, 1])
def test_the_papers_rule(file, engine, row):
    save(file, zoo.make(zoo.Plain))
    assert_follows_the_rule(file, zoo.make(zoo.Plain), f"--engine={engine}", row=row)


@pytest.mark.parametrize(("trace", "engine"), [(False, "compiled"), (True, "autograd")])
@pytest.mark.parametrize(
    "kind",
    [zoo.TwoArguments, zoo.Unused, zoo.Tied, zoo.PartlyFrozen, zoo.Buffered, zoo.Relu, zoo.InPlace],
)
def test_derivatives_are_right(file, kind, trace, engine):
    save(file, zoo.make(kind), trace)
    assert_follows_the_rule(file, zoo.make(kind), f"--engine={engine}")


@pytest.mark.parametrize(
    ("kind", "count"), [(zoo.Plain, 44), (zoo.Tied, 34), (zoo.PartlyFrozen, 20)]
)
def test_check_counts_each_trainable_number_once(file, kind, count):
    save(file, zoo.make(kind))
    report = accepted(file)
    assert (report["engine"], report["parameters"]) == ("compiled", count)


def test_learning_keeps_ties_and_frozen_weights(file):
    module = zoo.make(zoo.Tied)
    module.last.bias.requires_grad_(False)
    save(file, module)
    serve(file, transitions(20)[1], f"--save={file}.learned")
    learned = torch.jit.load(f"{file}.learned")
    assert not torch.equal(learned.first.weight, module.first.weight)
    assert torch.equal(learned.first.weight, learned.second.weight)
    assert torch.equal(learned.last.bias, module.last.bias)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_float_and_double_work_and_keep_their_type(file, dtype):
    module = zoo.make(zoo.Plain, dtype)
    save(file, module)
    assert_follows_the_rule(file, module, tolerance=1e-3)

    question = {"predict": {"x": [0.5, -1], "u": [0.25, 1]}}
    replies = serve(file, [*transitions(20)[1], question], f"--save={file}.learned")
    learned = torch.jit.load(f"{file}.learned")
    assert {p.dtype for p in learned.parameters()} == {dtype}
    z = torch.tensor([[0.5, -1, 0.25, 1]], dtype=dtype)
    assert learned(z)[0].tolist() == pytest.approx(replies[-1]["rate"], abs=1e-5)
    assert not torch.allclose(learned(z), module(z))


def test_a_scripted_model_gives_the_same_input_at_every_call(file):
    # The JIT's optimiser would rewrite the graph at the second or third call.
    save(file, zoo.make(zoo.Plain))
    requests = [{"x": [0.3, -0.2], "reset": True}] * 10
    replies = serve(file, requests, "--engine=autograd", "--row=1", "--lr=0")
    assert "u" in replies[0]
    assert replies == [replies[0]] * 10


def test_dropout_and_batch_norm_run_in_eval_mode(file):
    module = zoo.make(zoo.DropoutAndBatchNorm)
    save(file, module.train())
    assert_follows_the_rule(file, module)


@pytest.mark.parametrize("centre", [0.0, 50.0])
def test_a_branch_on_a_value_is_right_on_both_sides(file, centre):
    save(file, zoo.make(zoo.Branch))
    assert_follows_the_rule(file, zoo.make(zoo.Branch), centre=centre)


def test_a_branch_on_a_value_is_the_reason_for_autograd(file):
    save(file, zoo.make(zoo.Branch))
    report = accepted(file)
    assert report["engine"] == "autograd"
    assert report["reason"]


def test_a_gpu_model_is_mapped_to_the_cpu(file):
    def pickled(text):
        return pickle.BINUNICODE + struct.pack("<I", len(text)) + text

    save(file, zoo.make(zoo.Plain))
    rewrite(file, lambda _, data: data.replace(pickled(b"cpu"), pickled(b"cuda:0")))
    assert_follows_the_rule(file, zoo.make(zoo.Plain))


def test_a_device_that_a_trace_baked_in_is_mapped_to_the_cpu(file):
    class MakesATensor(zoo.Plain):
        def forward(self, z):
            return super().forward(z) + torch.ones(2, device=z.device)

    save(file, zoo.make(MakesATensor), trace=True)
    rewrite(file, lambda _, data: data.replace(b'device("cpu")', b'device("cuda:0")'))
    assert_follows_the_rule(file, zoo.make(MakesATensor))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("batch", [1, 3])
def test_a_baked_batch_size_works_or_is_refused(file, batch):
    save(file, zoo.make(zoo.BakedBatch), trace=True, batch=batch)
    if check(file).returncode == 0:
        assert_follows_the_rule(file, zoo.make(zoo.BakedBatch))
        assert all("u" in reply for reply in serve(file, transitions(20)[1]))
    else:
        assert_refused(file, "batch size")


def test_a_frozen_module_is_refused(file):
    torch.jit.freeze(torch.jit.script(zoo.make(zoo.Plain).eval())).save(str(file))
    assert_refused(file, "nothing to learn", "freez", HOW_TO_EXPORT)


def test_a_module_without_trainable_parameters_is_refused(file):
    save(file, zoo.make(zoo.Plain).requires_grad_(False))
    assert_refused(file, "nothing to learn", "requires_grad")


def test_random_output_is_refused(file):
    save(file, zoo.make(zoo.AlwaysRandom))
    assert_refused(file, "random")


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_dropout_traced_in_training_mode_is_refused(file):
    save(file, zoo.make(zoo.DropoutAndBatchNorm).train(), trace=True)
    assert_refused(file, "eval")


def test_a_tuple_is_refused(file):
    save(file, zoo.make(zoo.TupleOutput))
    assert_refused(file, "(?i)tuple", r"\[\w+, 2\]")


def test_the_wrong_output_width_is_refused(file):
    save(file, torch.nn.Linear(4, 3))
    assert_refused(file, r"\[\w+, 3\]", r"expected \[\w+, 2\]")


def test_the_wrong_input_width_is_refused(file):
    save(file, torch.nn.Linear(7, 2))
    assert_refused(file, r"\[\w+, 4\]", "7")


@pytest.mark.parametrize("as_zip", [True, False])
def test_a_state_dict_is_refused(file, as_zip):
    torch.save(zoo.make(zoo.Plain).state_dict(), file, _use_new_zipfile_serialization=as_zip)
    assert_refused(file, "state_dict", HOW_TO_EXPORT)


def test_a_pickled_module_is_refused(file):
    torch.save(zoo.make(zoo.Plain), file)
    assert_refused(file, "pickled", HOW_TO_EXPORT)
    file.write_bytes(pickle.dumps(zoo.make(zoo.Plain)))
    assert_refused(file, "pickle", HOW_TO_EXPORT)


def test_an_empty_file_is_refused(file):
    file.touch()
    assert_refused(file, "empty", HOW_TO_EXPORT)


@pytest.mark.parametrize("kept", [10, 1000, -10])
def test_a_cut_off_file_is_refused(file, kept):
    save(file, zoo.make(zoo.Plain))
    file.write_bytes(file.read_bytes()[:kept])
    assert_refused(file, "cut.off", HOW_TO_EXPORT)


def test_a_newer_format_is_refused_with_both_versions(file):
    save(file, zoo.make(zoo.Plain))
    rewrite(file, lambda name, data: b"99\n" if name.endswith("version") else data)
    assert_refused(file, "newer", "99", re.escape(OUR_VERSION))


def test_an_operator_of_a_newer_pytorch_is_refused(file):
    save(file, zoo.make(zoo.Plain))
    rewrite(file, lambda _, data: data.replace(b"torch.tanh(", b"torch.hnat("))
    assert_refused(file, "newer", "hnat", re.escape(OUR_VERSION))


OTHER_PYTHON = os.environ.get("FLEXPLORE_OTHER_PYTHON")
KINDS = ["Plain", "TwoArguments", "Tied", "InPlace", "DropoutAndBatchNorm"]


@pytest.mark.skipif(not OTHER_PYTHON, reason="needs a second PyTorch: tests/run.sh --current-torch")
def test_models_pass_between_two_versions_of_pytorch(tmp_path):
    def in_python(python, code):
        prelude = "import json, torch, model_zoo as zoo\n"
        environment = os.environ | {"PYTHONPATH": Path(__file__).parent}
        command = [python, "-B", "-c", prelude + code]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    export = f"""
for kind in {KINDS}:
    module, z = zoo.make(getattr(zoo, kind)).eval(), torch.ones(3, 4).double()
    torch.jit._script.script(module).save(kind + '.scripted')
    example = z.split(2, 1) if kind == 'TwoArguments' else z
    torch.jit._trace.trace(module, example).save(kind + '.traced')
"""
    in_python(OTHER_PYTHON, export)
    expected = {}
    for file in sorted(tmp_path.iterdir()):
        requests = [*transitions(20)[1], {"predict": {"x": [1, 1], "u": [1, 1]}}, {"status": True}]
        *_, prediction, status = serve(file, requests, f"--save={file}.learned")
        assert status["engine"] == "compiled" or file.stem == "DropoutAndBatchNorm"
        expected[file.name] = pytest.approx(prediction["rate"])

    load = f"""
def rate(name, z=torch.ones(1, 4).double()):
    module = torch.jit._serialization.load(name + '.learned').eval()
    return (module(*z.split(2, 1)) if 'TwoArguments' in name else module(z))[0].tolist()
print(json.dumps({{name: rate(name) for name in {list(expected)}}}))
"""
    for python in OTHER_PYTHON, sys.executable:
        assert json.loads(in_python(python, load)) == expected
