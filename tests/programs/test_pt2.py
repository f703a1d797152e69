"""Archives from torch.export: each one is right, or is refused with the cause."""

import json
import pickle
import struct
import zipfile
from pathlib import Path

import model_zoo as zoo
import pt2_fixtures
import pytest
import torch
from rig import run
from test_export import DT, Library, assert_matches
from test_model_files import accepted, assert_refused, serve, transitions

import flexplore

GRAPH = "models/model.json"
WEIGHTS = "data/weights/model_weights_config.json"
PREDICTIONS = [{"predict": {"x": z[:2], "u": z[2:]}} for z in pt2_fixtures.POINTS]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The stored files, or new ones where PyTorch can make them."""
    if not hasattr(torch, "export"):
        return Path(__file__).parent / "pt2"
    pt2_fixtures.make(folder := tmp_path_factory.mktemp("pt2"))
    return folder


@pytest.fixture
def plain(files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Edited(files / "plain.pt2", tmp_path / "edited.pt2")


class Edited(dict):
    """An archive's members, with the JSON parsed."""

    def __init__(self, source, file):
        self.file = file
        with zipfile.ZipFile(source) as archive:
            for name in archive.namelist():
                data = archive.read(name)
                self[name.split("/", 1)[1]] = json.loads(data) if name.endswith(".json") else data
        self.nodes = self[GRAPH]["graph_module"]["graph"]["nodes"]
        self.weights = self[WEIGHTS]["config"]

    def write(self, compression=zipfile.ZIP_STORED):
        with zipfile.ZipFile(self.file, "w", compression) as archive:
            for name, data in self.items():
                archive.writestr(f"a/{name}", json.dumps(data) if isinstance(data, dict) else data)
        return self.file


def expected_of(files, name):
    return json.loads((files / "expected.json").read_text())[name]


def assert_rates(found, expected, tolerance=1e-12):
    assert found == [pytest.approx(rate, abs=tolerance) for rate in expected]


@pytest.mark.parametrize("name", ["plain", "fixed_batch", "bounded_batch", "sundry", "decomposed"])
def test_both_engines_give_pytorchs_rates(files, name):
    expected = expected_of(files, name)
    for engine in "compiled", "autograd":
        requests = [*PREDICTIONS, {"estimates": True}]
        *replies, last = serve(files / f"{name}.pt2", requests, f"--engine={engine}")
        tolerance = 1e-6 if name == "fixed_batch" else 1e-12
        assert_rates([reply["rate"] for reply in replies], expected["rates"], tolerance)
        assert len(last["estimates"]) == expected["parameters"]


@pytest.mark.parametrize(
    ("name", "kind", "engine"),
    [("plain", zoo.Plain, "compiled"), ("bounded_batch", zoo.TwoArguments, "autograd")],
)
def test_it_learns_as_torchscript_does_and_the_weights_go_back(files, tmp_path, name, kind, engine):
    points = torch.tensor(pt2_fixtures.POINTS, dtype=torch.float64)
    module = kind().double()
    flexplore.load_weights(module, files / f"{name}.pt2")
    assert_rates(zoo.rates(module, points).tolist(), expected_of(files, name)["rates"])
    flexplore.export(module, tmp_path / "twin.pt", states=2, inputs=2)

    saved, requests = tmp_path / "learned.pt2", [*transitions(20)[1], *PREDICTIONS]
    flags = [f"--engine={engine}", "--integrator=rk4"]
    ours = serve(files / f"{name}.pt2", requests, *flags, f"--save={saved}")
    theirs = serve(tmp_path / "twin.pt", requests, *flags)
    assert_rates([reply["u"] for reply in ours[:20]], [reply["u"] for reply in theirs[:20]], 1e-8)
    learned = [reply["rate"] for reply in theirs[20:]]
    assert learned[0] != pytest.approx(expected_of(files, name)["rates"][0], abs=1e-3)

    flexplore.load_weights(module, saved)
    assert_rates(zoo.rates(module, points).tolist(), learned, 1e-8)
    *again, status = serve(saved, [*PREDICTIONS, {"status": True}])
    assert_rates([reply["rate"] for reply in again], learned, 1e-8)
    assert status["integrator"] == "rk4"
    if hasattr(torch, "export"):
        weights = torch.export.load(saved).state_dict
        assert all(torch.equal(weights[key], value) for key, value in module.state_dict().items())


def test_it_can_be_saved_again_and_again(plain):
    # libzip keeps the members before the first that changes, and there are none in PyTorch's order.
    plain.update({name: plain.pop(name) for name in list(plain) if "weights/weight_" in name})
    requests = [r for step in transitions(4)[1] for r in (step, {"save": True})]
    last = serve(plain.write(), [*requests, PREDICTIONS[0]], "--save=learned.pt2")[-1]
    assert_rates([serve("learned.pt2", PREDICTIONS[:1])[0]["rate"]], [last["rate"]])


def test_a_second_program_is_observe(files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.pt").write_bytes((files / "observed.pt2").read_bytes())
    module = pt2_fixtures.Observed().double()
    flexplore.load_weights(module, "model.pt")
    assert_matches(Library(f"--dt={DT}"), "output", lambda z: module.observe(*z.split(2, 1)), 1e-13)


def test_any_name_stays_a_name_in_c(plain):
    name = 'x"\n#error \\\n*/ θ'
    plain.weights[name] = plain.weights.pop("last.bias")
    for spec in plain[GRAPH]["graph_module"]["signature"]["input_specs"]:
        if spec.get("parameter", {}).get("parameter_name") == "last.bias":
            spec["parameter"]["parameter_name"] = name
    plain.write().rename("model.pt")
    Library(f"--dt={DT}")
    assert "static const real plant_p_x___error________[2] =" in Path("c/plant.c").read_text(
        "ascii"
    )


class Trap:
    def __reduce__(self):
        return open, ("sprung", "w")


def test_no_pickle_is_loaded(plain):
    plain["data/sample_inputs/model.pt"] = pickle.dumps(Trap())
    assert accepted(plain.write())["engine"] == "compiled"
    flexplore.load_weights(zoo.Plain(), plain.file)
    plain.weights["last.bias"]["use_pickle"] = True
    plain[f"data/weights/{plain.weights['last.bias']['path_name']}"] = pickle.dumps(Trap())
    assert_refused(plain.write(), "last.bias is stored as a pickle")
    with pytest.raises(flexplore.BadInput, match="pickle"):
        flexplore.load_weights(zoo.Plain(), plain.file)
    plain["data/weights/model.pt"] = pickle.dumps(Trap())
    assert_refused(plain.write(), "weights in a pickle", "current PyTorch")
    assert not Path("sprung").exists()


def bias_meta(archive):
    return archive.weights["last.bias"]["tensor_meta"]


FAULTS = {
    r"schema version 9\.\d+, from PyTorch 2": lambda a: a[GRAPH]["schema_version"].update(major=9),
    "opset version 11": lambda a: a[GRAPH]["opset_version"].update(aten=11),
    "archive_version is '7'": lambda a: a.update(archive_version="7"),
    "byteorder is 'big'": lambda a: a.update(byteorder="big"),
    "unknown operators aten.from_file.default, aten.hnat.default, mine.tanh.default": lambda a: [
        node.update(target=f"torch.ops.{name}.default")
        for node, name in zip(a.nodes, ["aten.from_file", "aten.hnat", "mine.tanh"], strict=True)
    ],
    "aten.tanh.default has no argument fast": lambda a: a.nodes[1]["inputs"].append(
        {"name": "fast", "arg": {"as_bool": True}}
    ),
    "aten.tanh.default: an argument is String": lambda a: a.nodes[1]["inputs"][0].update(
        arg={"as_string": "x"}
    ),
    "uses tanh undefined": lambda a: a.nodes.reverse(),
    "in its JSON, key 'target' not found": lambda a: a.nodes[0].clear(),
    "model.json is not JSON": lambda a: a.update({GRAPH: "[" * 100_000}),
    "it has no data/weights/weight_0": lambda a: a.pop("data/weights/weight_0"),
    "needs 24 bytes, and has 16": lambda a: bias_meta(a).update(storage_offset={"as_int": 1}),
    "impossible shape": lambda a: bias_meta(a).update(strides=[{"as_int": -1}]),
    "disagree about last.bias": lambda a: bias_meta(a).update(dtype=7),
    "more than 4000000 values": lambda a: a.update({GRAPH: "[" * 4_000_001}),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named(plain, cause):
    FAULTS[cause](plain)
    assert_refused(plain.write(), cause)


def test_damaged_and_oversized_archives_are_refused(plain):
    whole = plain.write().read_bytes()
    plain.file.write_bytes(whole[: len(whole) // 2])
    assert_refused(plain.file, "cut off")
    weights = plain["data/weights/weight_0"]
    plain.file.write_bytes(whole.replace(weights, weights[::-1]))
    assert_refused(plain.file, "damaged: CRC")
    with pytest.raises(flexplore.BadInput, match="CRC"):
        flexplore.load_weights(zoo.Plain(), plain.file)

    # The directory claims a size that the member does not have, so it cannot have been unpacked.
    packed = bytearray(plain.write(zipfile.ZIP_DEFLATED).read_bytes())
    entry = packed.rindex(b"PK\1\2", 0, packed.rindex(b"a/data/weights/weight_0"))
    for size, cause in (10**9, "too large: .* unpacks to 1000000000"), (8, "another size"):
        struct.pack_into("<I", packed, entry + 24, size)
        plain.file.write_bytes(packed)
        assert_refused(plain.file, cause)


def test_a_branch_and_other_sizes_are_refused(files):
    assert_refused(files / "conditional.pt2", r"higher_order\.cond", r"torch\.where")
    done = run("check", files / "bounded_batch.pt2", "--states=3", "--inputs=1")
    assert done.returncode == 2 and "x of shape [N, 2]; expected [N, 3]" in done.stderr
