"""The code blocks of README.md and docs/*.md. All of them are tested, by this convention:

```cpp     All blocks become one translation unit, which is compiled and linked but not run.
           #include lines are hoisted, and each block gets a namespace of its own, so it cannot use
           what another block defines. Definitions of functions, types and templates that start in
           the first column stay at namespace scope, and all other lines become the body of a
           function. preamble.hpp declares MyDynamics, rig, x, net, model and explorer; a block may
           hide them with its own.
```python  The blocks of one page are run in order as one script, in a folder that has only
           a link to models/, with the programs on PATH and the Python package importable.

Blocks in any other language, or in none, are left alone. Errors name the page and its line.
tests/programs/test_docs.py runs both kinds; `blocks.py OUTPUT.cpp` writes the translation unit.
"""

import re
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

FENCE = re.compile(r"^( *)```(\S*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
LANGUAGES = {"c++": "cpp", "py": "python"}
# A type, or a return type and a name followed by parameters and an opening brace.
DEFINITION = re.compile(
    r"(struct|class|enum|template|namespace|TORCH_MODULE)\b"
    r"|(?!else\b|return\b)\w[\w:<>,&* ]*[ &*]\w+\([^;{}]*\)[\w :>&-]*\{"
)


def pages():
    return sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/*.md")])


def blocks(text, language):
    """Yields the number of each block's first line, and its lines."""
    for match in FENCE.finditer(text):
        if LANGUAGES.get(match[2], match[2]) == language:
            yield text.count("\n", 0, match.start(3)) + 1, textwrap.dedent(match[3]).splitlines()


def python_script(text):
    """A page's Python blocks, each on the lines that it has in the page."""
    script = []
    for first, lines in blocks(text, "python"):
        script += [""] * (first - 1 - len(script)) + lines
    return "\n".join(script)


def split_cpp(lines):
    """Sorts (index, line) pairs into includes, definitions and statements."""
    includes, definitions, statements = [], [], []
    defining, depth = False, 0
    for index, line in enumerate(lines):
        if line.startswith("#include"):
            includes.append((index, line))
            continue
        defining = defining or (depth == 0 and bool(DEFINITION.match("\n".join(lines[index:]))))
        (definitions if defining else statements).append((index, line))
        code = re.sub(r'"(\\.|[^"\\])*"|//.*', "", line).rstrip()
        depth += code.count("{") - code.count("}")
        if depth == 0 and code.endswith(("}", ";")):
            defining = False
    return includes, definitions, statements


def translation_unit(texts):
    """`texts` maps the name of each page to its text."""
    head, body = ['#include "docs/preamble.hpp"'], []
    for name, text in texts.items():
        for first, lines in blocks(text, "cpp"):
            includes, definitions, statements = (
                [f'#line {first + index} "{name}"\n{line}' for index, line in part]
                for part in split_cpp(lines)
            )
            head += includes
            body += [f"namespace block_{len(body)} {{", *definitions]
            body += ["void statements() {", *statements, "}", "}"]
    return "\n".join([*head, *body, "int main() {}", ""])


if __name__ == "__main__":
    texts = {str(page): page.read_text(encoding="utf-8") for page in pages()}
    Path(sys.argv[1]).write_text(translation_unit(texts), encoding="utf-8")
