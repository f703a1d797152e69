"""Builds the wheel from a git URL as pip does for a user, and uses it far from the checkout."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from snapshot import snapshot

import flexplore

PYTHONS = [sys.executable, *filter(None, [os.environ.get("FLEXPLORE_OTHER_PYTHON")])]
# What every Linux with a C++ compiler has.
SYSTEM_LIBRARIES = r"(libstdc\+\+|libm|libc|libgcc_s|libpthread|libdl|ld-linux[\w-]*)\.so\.\d+"

SCRIPT = """
import numpy as np, torch, flexplore
net = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2)).double()
values = torch.arange(26.0, dtype=torch.float64).sin() / 2
torch.nn.utils.vector_to_parameters(values, net.parameters())
x = np.zeros(2)
sizes = {"states": 2, "inputs": 1, "dt": 0.05}
with flexplore.Explorer(net, **sizes, gamma=1, seed=1, engine="compiled", log="run.csv") as e:
    for _ in range(200):
        (u,) = e.step(x)
        x = x + 0.05 * np.array([x[1], u - np.sin(x[0]) - 0.3 * x[1]])
        print(u)
result = flexplore.fit(net, "run.csv", time="time", state=["x0", "x1"], input="u0", iterations=20)
assert (result.rmse < 0.1 * result.rmse_no_model).all() and "<svg" in result.html
assert all(file.exists() for file in flexplore.export_c(net, "c", name="plant", **sizes))
print(flexplore.__file__, flexplore.__version__)
"""


def pip_wheel(source, folder, *options):
    command = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-cache-dir", "-w", folder]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return subprocess.run(
        [*command, *options, source], capture_output=True, text=True, env=environment
    )


@pytest.fixture(scope="module")
def origin(tmp_path_factory):
    return snapshot(tmp_path_factory.mktemp("source") / "origin")


@pytest.fixture(scope="module")
def wheel(origin, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    done = pip_wheel(f"git+{origin.as_uri()}", folder)
    assert done.returncode == 0, done.stdout + done.stderr
    (file,) = folder.glob("flexplore-*.whl")
    return file


def test_the_wheel_holds_its_types_and_every_library_that_it_needs(wheel, tmp_path):
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path)
    carried = {file.name for file in (tmp_path / "flexplore").iterdir()}
    assert {"py.typed", "_native.pyi"} <= carried
    libraries = list(tmp_path.rglob("*.so*"))
    assert libraries
    for library in libraries:
        listing = subprocess.check_output(["readelf", "--dynamic", library], text=True)
        needed = set(re.findall(r"\(NEEDED\).*\[(.*)\]", listing)) - carried
        assert [name for name in needed if not re.fullmatch(SYSTEM_LIBRARIES, name)] == []
    (module,) = tmp_path.rglob("_native*.so")
    found = subprocess.check_output(["ldd", module], text=True)
    assert re.search(rf"libhwy\S* => {re.escape(str(tmp_path))}", found)


@pytest.mark.parametrize("python", PYTHONS)
def test_it_works_in_a_fresh_environment_with_nothing_on_the_path(wheel, python, tmp_path):
    subprocess.run([python, "-m", "venv", tmp_path / "env"], check=True)
    fresh = tmp_path / "env/bin/python"
    subprocess.run([fresh, "-I", "-m", "pip", "install", "-q", "--no-deps", wheel], check=True)
    # It borrows PyTorch and NumPy, which would take gigabytes to fetch.
    where = "import sys; print(*(p for p in sys.path if p.endswith('-packages')), sep='\\n')"
    (site,) = (tmp_path / "env/lib").glob("python*/site-packages")
    (site / "borrowed.pth").write_text(subprocess.check_output([python, "-Ic", where], text=True))

    def run(program, folder, environment):
        folder.mkdir()
        printed = subprocess.check_output(
            [program, "-c", SCRIPT], cwd=folder, env=environment, text=True
        )
        *inputs, last = printed.splitlines()
        return np.array(inputs, float), *last.split()

    inputs, file, version = run(fresh, tmp_path / "user", {"PATH": ""})
    assert Path(file).is_relative_to(site) and version == flexplore.__version__
    assert wheel.name.startswith(f"flexplore-{version}-")
    assert inputs == pytest.approx(run(sys.executable, tmp_path / "ours", os.environ)[0], abs=1e-6)


def test_a_missing_build_need_is_named_with_its_command(origin, tmp_path):
    without = "--config-settings=cmake.define.CMAKE_DISABLE_FIND_PACKAGE_hwy=ON"
    done = pip_wheel(origin, tmp_path, without)
    assert done.returncode != 0
    assert "apt install libhwy-dev" in done.stdout + done.stderr
