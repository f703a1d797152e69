"""Builds tests/packaging/consumer outside the checkout, in each way that users get the library."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from snapshot import ROOT, snapshot

BUILD = Path(os.environ["FLEXPLORE_BIN"]).resolve().parent
CACHE = dict(re.findall(r"^(\w+):\w+=(.*)$", (BUILD / "CMakeCache.txt").read_text(), re.MULTILINE))

NEEDED_BY_APPS_AND_TESTS = ["CLI11", "nlohmann_json", "doctest", "MPI", "mujoco"]
NEEDED_TO_COMPILE_THE_LIBRARY = ["fmt", "hwy"]


def run(*command, check=True, **options):
    done = subprocess.run(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )
    assert not check or done.returncode == 0, done.stdout
    return done.stdout


def configure(folder, *options, without=(), check=True):
    shutil.copytree(ROOT / "tests/packaging/consumer", folder / "consumer", dirs_exist_ok=True)
    options = [*options, f"-DCMAKE_CXX_COMPILER={CACHE['CMAKE_CXX_COMPILER']}"]
    options += [f"-DCMAKE_DISABLE_FIND_PACKAGE_{name}=ON" for name in without]
    if shutil.which("ccache"):
        options.append("-DCMAKE_CXX_COMPILER_LAUNCHER=ccache")
    return run("cmake", "-Sconsumer", "-Bbuild", "-GNinja", *options, cwd=folder, check=check)


def build_and_run(folder):
    # With paths relative to the folder, the consumer's one file is compiled once for all packages.
    run(
        "cmake", "--build", "build", "-j2", cwd=folder, env={**os.environ, "CCACHE_BASEDIR": folder}
    )
    printed = run(folder / "build/consumer", cwd=folder)
    results = {name: float(value) for name, value in map(str.split, printed.splitlines())}
    assert results.pop("input_gain") == pytest.approx(1, abs=0.1)
    assert results.pop("rate_error") < 0.5
    assert results == {
        "parameters": 24,
        "estimates": 24,
        "deviations": 4,
        "compiled": 1,
        "caught": 1,
    }


def use_package(folder):
    """Builds the consumer against folder/prefix, which has been moved since it was installed."""
    without = NEEDED_BY_APPS_AND_TESTS + NEEDED_TO_COMPILE_THE_LIBRARY
    configure(folder, f"-DCMAKE_PREFIX_PATH={folder / 'prefix'}", without=without)
    build_and_run(folder)
    assert str(folder / "prefix") in run("ldd", folder / "build/consumer")


@pytest.fixture
def prefix(tmp_path):
    run("cmake", "--install", BUILD, "--prefix", tmp_path / "elsewhere")
    return (tmp_path / "elsewhere").rename(tmp_path / "prefix")


def test_find_package_after_install(prefix):
    use_package(prefix.parent)


def test_the_installed_command_runs_on_the_installed_library(prefix):
    assert "serve" in run(prefix / "bin/flexplore", "--help")
    assert str(prefix) in run("ldd", prefix / "bin/flexplore")


def test_every_header_is_installed_and_needs_no_private_dependency(prefix):
    for folder in ROOT / "lib/include", ROOT / "models/include":
        headers = list(folder.rglob("*.hpp"))
        assert headers
        for header in headers:
            text = (prefix / "include" / header.relative_to(folder)).read_text()
            assert not re.search(r'#include [<"](fmt|hwy|CLI|nlohmann|doctest|support)/', text)


def test_only_our_own_symbols_are_exported():
    listing = run(
        "nm", "--dynamic", "--defined-only", "--just-symbols", BUILD / "lib/libflexplore.so"
    )
    symbols = listing.split()
    assert symbols
    assert [name for name in symbols if not re.match(r"_Z(NK?|T.N)9flexplore", name)] == []


def test_another_version_of_libtorch_is_refused(prefix):
    other = prefix.parent / "other/share/cmake/Torch"
    other.mkdir(parents=True)
    (other / "TorchConfig.cmake").write_text("add_library(torch INTERFACE IMPORTED)\n")
    (other / "TorchConfigVersion.cmake").write_text("set(PACKAGE_VERSION 1.0.7)\n")
    options = [f"-DCMAKE_PREFIX_PATH={prefix}", f"-DTorch_DIR={other}"]
    said = " ".join(configure(prefix.parent, *options, check=False).split())
    assert re.search(r"was built with LibTorch [\d.]+, but this project uses 1\.0\.7", said)


def test_cpack_archive(tmp_path):
    run("cpack", "-G", "TGZ", "-B", tmp_path, cwd=BUILD)
    (archive,) = tmp_path.glob("flexplore-*-library.tar.gz")
    (tmp_path / "prefix").mkdir()
    run("tar", "-xf", archive, "-C", tmp_path / "prefix")
    use_package(tmp_path)


@pytest.mark.skipif(not CACHE["Torch_DIR"].startswith("/usr/lib/"), reason="not Debian's LibTorch")
def test_cpack_debian_package(tmp_path):
    run("cpack", "-G", "DEB", "-B", tmp_path, cwd=BUILD)
    (package,) = tmp_path.glob("libflexplore-dev_*.deb")
    depends = run("dpkg-deb", "--field", package, "Depends")
    assert all(
        name in depends for name in ["libtorch-dev", "libeigen3-dev", "libopenblas", "libhwy"]
    )
    assert not re.search("mujoco|mpi|cli11|json|doctest", depends)
    run("dpkg-deb", "--extract", package, tmp_path / "unpacked")
    (tmp_path / "unpacked/usr").rename(tmp_path / "prefix")
    use_package(tmp_path)


def test_fetch_content_from_a_git_url(tmp_path):
    origin = snapshot(tmp_path / "origin")
    options = [f"-DREPOSITORY={origin.as_uri()}", f"-DTorch_DIR={CACHE['Torch_DIR']}"]
    if shutil.which("ccache"):
        copy = tmp_path / "fetched"
        flags = f"{CACHE['CMAKE_CXX_FLAGS']} {CACHE['CMAKE_CXX_FLAGS_RELEASE']}"
        options += [
            f"-DFOLDERS=SOURCE_DIR;{copy};BINARY_DIR;{copy}/build;PATCH_COMMAND;mkdir;-p;build",
            f"-DCMAKE_PROJECT_flexplore_INCLUDE={ROOT}/tests/packaging/reuse_objects.cmake",
            f"-DCHECKOUT_FLAGS={flags.replace('-O3', '-O2')}",
            f"-DFLEXPLORE_WERROR={CACHE['FLEXPLORE_WERROR']}",
        ]
    configure(tmp_path, *options, without=NEEDED_BY_APPS_AND_TESTS)
    build_and_run(tmp_path)
    assert "CMAKE_BUILD_TYPE:STRING=\n" in (tmp_path / "build/CMakeCache.txt").read_text()
