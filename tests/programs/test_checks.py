"""The project's own checks can fail, and its scripts build no more than they need."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def run(*command, cwd=None, **environment):
    return subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=600
    )


def write(file, text):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)


def script(file, body):
    write(file, f"#!/usr/bin/env bash\n{body}\n")
    file.chmod(0o755)


SOUND_LAYOUT = {
    "lib/include/flexplore/model.hpp": "<vector>",
    "lib/include/flexplore/all.hpp": "<torch/torch.h>",
    "lib/src/support/a.hpp": '"flexplore/model.hpp"',
    "lib/src/model/a.hpp": '"support/a.hpp"',
    "lib/src/torch/a.hpp": "<ATen/ATen.h>",
    "lib/src/torch/plain.hpp": '"model/a.hpp"',
    "lib/src/data/a.hpp": '"torch/plain.hpp"',
    "lib/src/codegen/a.hpp": '"data/a.hpp"',
    "models/systems/a.hpp": '"support/a.hpp"',
    "models/mujoco/a.hpp": '"systems/a.hpp"',
    "apps/report/a.hpp": '"mujoco/a.hpp"',
    "apps/sweep/a.hpp": '"report/a.hpp"',
    "apps/commands/a.hpp": '"sweep/a.hpp"',
}


def check_layout(root, files):
    for name, included in files.items():
        write(root / name, f"#include {included}\n")
    return run(sys.executable, ROOT / ".ci/layout.py", root)


def test_a_sound_layout_passes_and_an_empty_one_does_not(tmp_path):
    assert "no sources" in check_layout(tmp_path, {}).stderr
    done = check_layout(tmp_path, SOUND_LAYOUT)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("file", "included", "cause"),
    [
        ("apps/report/b.cpp", '"sweep/a.hpp"', "a cycle"),
        ("apps/report/b.cpp", '"commands/a.hpp"', "a cycle"),
        ("models/systems/b.cpp", '"mujoco/a.hpp"', "a cycle"),
        ("lib/src/data/b.cpp", '"codegen/a.hpp"', "a cycle"),
        ("models/systems/b.cpp", '"report/a.hpp"', "models may not include apps"),
        ("lib/src/fit/b.cpp", '"systems/a.hpp"', "lib may not include models"),
        ("apps/report/b.cpp", "<model/a.hpp>", "only the library's public headers and support"),
        ("models/systems/b.cpp", '"../../lib/src/model/a.hpp"', "public headers and support"),
        ("lib/include/flexplore/b.hpp", '"support/a.hpp"', "only public headers"),
        ("lib/src/compiled/b.cpp", '"model/a.hpp"', "points up"),
        ("lib/src/fit/b.cpp", "<c10/util/Exception.h>", "may include LibTorch"),
        ("lib/src/fit/b.cpp", '"torch/a.hpp"', "may include LibTorch"),
        ("lib/src/fit/b.cpp", '"flexplore/all.hpp"', "may include LibTorch"),
        ("lib/src/new/b.cpp", "<vector>", "has no layer"),
    ],
)
def test_each_break_of_the_layout_is_named(tmp_path, file, included, cause):
    done = check_layout(tmp_path, SOUND_LAYOUT | {file: included})
    assert done.returncode == 1
    assert cause in done.stderr and file in done.stderr


@pytest.mark.parametrize(
    ("suite", "seconds", "status", "said"),
    [
        ("true", "600", 0, "passed"),
        ("false", "600", 1, "FAILED"),
        ("true", "0", 1, "out of time"),
        ("exec sleep 600", "2", 1, "out of time"),
    ],
)
def test_the_sanitizers_pass_only_if_they_ran(tmp_path, suite, seconds, status, said):
    for name in (".ci/configure-sanitized", "third_party/jobs.sh", "bin/cmake"):
        script(tmp_path / name, "true")
    script(tmp_path / "build-sanitize/bin/suite", suite)
    sanitize = shutil.copy(ROOT / ".ci/sanitize", tmp_path / ".ci")
    path = f"{tmp_path / 'bin'}:{os.environ['PATH']}"
    done = run(sanitize, "suite", PATH=path, SANITIZE_SECONDS=seconds)
    assert done.returncode == status
    assert said in done.stdout


SKIPS = """import pytest
@pytest.mark.skip
def test_marked(): pass
def test_called(): pytest.skip()
def test_expected_to_fail(): pytest.xfail()
def test_models_pass_between_two_versions_of_pytorch(): pytest.skip()
"""


def test_a_skip_fails_in_ci_unless_it_is_listed(tmp_path):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    write(tmp_path / "test_some.py", SKIPS)
    write(tmp_path / "test_whole.py", "import pytest\npytest.skip(allow_module_level=True)\n")
    command = [sys.executable, "-m", "pytest", "--continue-on-collection-errors"]
    assert run(*command, cwd=tmp_path, FLEXPLORE_FORBID_SKIPS="").returncode == 0

    # CI's own script, with the tests above as its first stage.
    script(tmp_path / "tests/run.sh", " ".join(command))
    for stage in (".ci/lint", ".ci/sanitize", "third_party/install.sh"):
        script(tmp_path / stage, "true")
    done = run(shutil.copy(ROOT / ".ci/run", tmp_path / ".ci"), FLEXPLORE_FORBID_SKIPS="")
    assert done.returncode == 1
    assert "2 failed, 1 skipped, 2 errors" in done.stdout


@pytest.mark.parametrize("failing", [None, "tests/run.sh", ".ci/lint", ".ci/sanitize"])
def test_ci_runs_every_stage_and_fails_with_any(tmp_path, failing):
    stages = "tests/run.sh", ".ci/lint", ".ci/sanitize"
    script(tmp_path / "third_party/install.sh", "true")
    for stage in stages:
        script(tmp_path / stage, f"echo ran {stage}; exit {int(stage == failing)}")
    done = run(shutil.copy(ROOT / ".ci/run", tmp_path / ".ci"))
    assert done.returncode == int(failing is not None)
    assert all(f"ran {stage}" in done.stdout for stage in stages)


def test_the_demo_builds_only_what_it_runs_and_the_tests_reuse_that(tmp_path):
    root = tmp_path / "project"
    shutil.copytree(ROOT, root, ignore=shutil.ignore_patterns(".*", "build", "build-*", "out"))
    script(root / "third_party/install.sh", "true")
    script(tmp_path / "bin/ctest", "true")
    # It configures and does not build. MuJoCo and MPI come only with the tests.
    cmake = shutil.which("cmake")
    optional = "-DFLEXPLORE_WITH_MUJOCO=$OPTIONAL -DFLEXPLORE_WITH_MPI=$OPTIONAL"
    script(tmp_path / "bin/cmake", f'[[ $1 == --build ]] || {cmake} "$@" {optional}')
    script(root / "build/bin/flexplore-cartpole", "true")
    path = f"{tmp_path / 'bin'}:{os.environ['PATH']}"

    def commands_after(name, optional):
        done = run(root / name, PATH=path, OPTIONAL=optional, CXX="", CXXFLAGS="")
        assert done.returncode == 0, done.stderr
        listed = run("ninja", "-C", root / "build", "-t", "commands", "flexplore-cartpole").stdout
        return [line for line in listed.splitlines() if " -c " in line]

    demo = commands_after("apps/demo.sh", "OFF")
    targets = set(re.findall(r"-o \S*/(\S+)\.dir/", "\n".join(demo)))
    parts = ["recording", "pages", "benchmark", "core", "torch", "archives"]
    assert targets == {"flexplore-cartpole", *(f"flexplore_{part}" for part in parts)}
    assert commands_after("tests/run.sh", "ON") == demo
