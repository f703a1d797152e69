"""Compiles the C++ blocks of the manual and runs its Python blocks.

tests/docs/blocks.py states the convention that the blocks follow.
"""

import os
import subprocess
import sys
from pathlib import Path

import blocks
import pytest

BIN = Path(os.environ["FLEXPLORE_BIN"]).resolve()
SCRIPTS = {page.name: blocks.python_script(page.read_text("utf-8")) for page in blocks.pages()}


def test_cpp_blocks_compile_and_link():
    assert any(any(blocks.blocks(page.read_text("utf-8"), "cpp")) for page in blocks.pages())
    subprocess.run(["cmake", "--build", BIN.parent, "--target", "docs_examples"], check=True)


@pytest.mark.parametrize("page", [page for page, script in SCRIPTS.items() if script])
def test_python_blocks_run(page, tmp_path):
    script = tmp_path / f"{page}.py"
    script.write_text(SCRIPTS[page], "utf-8")
    (tmp_path / "models").symlink_to(blocks.ROOT / "models")
    paths = {"PATH": f"{BIN}:{os.environ['PATH']}"}
    subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=os.environ | paths, check=True, timeout=600
    )


def test_the_readme_finds_the_pendulums_constants():
    names = {}
    exec(SCRIPTS["README.md"], names)
    assert names["model"].p.tolist() == pytest.approx([15, 1, 3], abs=0.03)


def test_both_robot_tutorials_write_the_real_arms_gains(tmp_path, monkeypatch):
    (tmp_path / "models").symlink_to(blocks.ROOT / "models")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(SCRIPTS["robots.md"], names)
    for file in ("better.xml", "fitted.xml"):
        gains = names["mujoco"].MjModel.from_xml_path(file).actuator_gainprm[:, 0]
        assert gains.tolist() == pytest.approx([60] * 5, rel=0.05)


def test_definitions_are_told_from_statements():
    includes = ["#include <vector>"]
    definitions = [
        "struct A {",
        "  int f() { return 1; }",
        "};",
        "int g(int a,",
        "      int b) {",
        "}",
    ]
    statements = [
        "flexplore::Explorer e(model,",
        "    {.dt = 1});",
        "for (;;) {",
        "  g(1, 2);",
        "}",
    ]
    parts = blocks.split_cpp(includes + statements[:2] + definitions + statements[2:])
    assert [[line for _, line in part] for part in parts] == [includes, definitions, statements]


def test_python_keeps_the_line_numbers_of_its_page():
    page = "Text\n```python\na = 1\n```\n```sh\nls\n```\n- item\n  ```python\n  b = 2\n  ```\n"
    assert blocks.python_script(page).split("\n") == ["", "", "a = 1", *[""] * 6, "b = 2"]
