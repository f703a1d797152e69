#!/usr/bin/env python3
"""Holds every #include of lib, models and apps against the layout, and names those that break it.

.ci/layout.py [ROOT]
"""

import graphlib
import os
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

# From the top down. An include may stay in its layer, or point down.
PARTS = ["apps", "models", "lib"]
LAYERS = [
    {"explorer", "design"},
    {"fit", "control", "linear"},
    {"plan"},
    {"estimate"},
    {"data", "codegen"},
    {"plant"},
    {"torch"},
    {"model"},
    {"robot"},
    {"compiled", "archives"},
    {"support"},
]
DEPTHS = {f"lib/src/{name}": depth for depth, layer in enumerate(LAYERS) for name in layer}
SEARCHED = ["lib/include", "models/include", "lib/src", "models", "apps"]
INCLUDE = re.compile(r'\s*#\s*include\s*[<"]([^>"]+)[>"]')
LIBTORCH = re.compile(r"(torch|ATen|c10|caffe2)/")


@dataclass(frozen=True)
class Include:
    file: Path
    line: int
    name: str
    target: Path | None  # None if it is not ours

    def __str__(self) -> str:
        return f"{self.file}:{self.line}: {self.name}"


def folder_of(file: Path) -> str:
    return "/".join(file.parent.parts[: 3 if file.is_relative_to("lib/src") else 2])


def read_includes(file: Path) -> Iterator[Include]:
    for line, text in enumerate(file.read_text("utf-8").splitlines(), 1):
        if match := INCLUDE.match(text):
            folders = [str(file.parent), *SEARCHED]
            places = [Path(os.path.relpath(os.path.join(f, match[1]))) for f in folders]
            ours = (place for place in places if place.parts[0] in PARTS and place.is_file())
            yield Include(file, line, match[1], next(ours, None))


def wrong_directions(includes: list[Include]) -> Iterator[str]:
    for include in includes:
        if include.target is None:
            continue
        source, target = folder_of(include.file), folder_of(include.target)
        part, target_part = include.file.parts[0], include.target.parts[0]
        public = target.endswith("/include")
        if PARTS.index(target_part) < PARTS.index(part):
            yield f"{include}: {part} may not include {target_part}"
        elif source.endswith("/include") and not public:
            yield f"{include}: a public header may include only public headers"
        elif part != target_part == "lib" and not public and target != "lib/src/support":
            yield f"{include}: {part} may see only the library's public headers and support"
        elif source in DEPTHS and target in DEPTHS and DEPTHS[target] < DEPTHS[source]:
            yield f"{include}: it points up, from {source} to {target}"


def stray_libtorch(includes: list[Include]) -> Iterator[str]:
    carriers: set[Path] = set()  # the files that include LibTorch, directly or not

    def brings_libtorch(include: Include) -> bool:
        return include.target in carriers if include.target else bool(LIBTORCH.match(include.name))

    while found := {include.file for include in includes if brings_libtorch(include)} - carriers:
        carriers |= found
    for include in filter(brings_libtorch, includes):
        if include.file.is_relative_to("lib/src") and folder_of(include.file) != "lib/src/torch":
            yield f"{include}: only lib/src/torch may include LibTorch"


def cycles(includes: list[Include]) -> Iterator[str]:
    arrows = {(folder_of(i.file), folder_of(i.target)): i for i in includes if i.target}
    graph: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    for source, target in arrows:
        if source != target:
            graph.add(target, source)
    try:
        graph.prepare()
    except graphlib.CycleError as error:
        folders = error.args[1]
        steps = [f"\n  {arrows[folders[i], folders[i + 1]]}" for i in range(len(folders) - 1)]
        yield f"a cycle of folders: {' -> '.join(folders)}{''.join(steps)}"


def violations() -> Iterator[str]:
    files = []
    for part in PARTS:
        found = sorted(f for f in Path(part).rglob("*") if f.suffix in (".cpp", ".hpp", ".h", ".c"))
        if not found:
            yield f"{part}: there are no sources to check"
        files += found
    for file in files:
        if file.is_relative_to("lib/src") and folder_of(file) not in DEPTHS:
            yield f"{file}: its folder has no layer; give it one in .ci/layout.py"
    includes = [include for file in files for include in read_includes(file)]
    for check in (wrong_directions, stray_libtorch, cycles):
        yield from check(includes)


if __name__ == "__main__":
    os.chdir(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).resolve().parents[1])
    sys.exit("\n".join(violations()) or None)
