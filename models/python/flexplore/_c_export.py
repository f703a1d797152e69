"""A module, or a model file, as C."""

import os
import pathlib
import subprocess
import tempfile

import torch

from flexplore._explorer import Option, _flag
from flexplore._model_files import export
from flexplore._server import BadInput, Path, find_program, forward_messages, raise_for_status


def export_c(
    model: torch.nn.Module | Path,
    out: Path,
    *,
    name: str,
    states: int,
    inputs: int,
    dt: float | None = None,
    integrator: str | None = None,
    single_precision: bool = False,
    program: Path | None = None,
) -> list[pathlib.Path]:
    """Writes NAME.c and NAME.h to the folder `out`, as `flexplore export` does, and returns them.

    A file that `save` wrote remembers its dt and integrator. A module does not, so it needs both.
    Raises BadInput, with the cause, for a model that cannot be compiled.
    """
    options: dict[str, Option] = {"name": name, "states": states, "inputs": inputs, "out": out}
    options |= {"dt": dt, "integrator": integrator, "single_precision": single_precision}
    command = [find_program(program), "export", *(w for o in options.items() for w in _flag(*o))]
    with tempfile.TemporaryDirectory(prefix="flexplore-") as folder:
        if isinstance(model, torch.nn.Module):
            if dt is None or integrator is None:
                raise BadInput(
                    "a module needs dt and integrator: give those that it was learned with "
                    '(an Explorer uses "euler" unless told otherwise)'
                )
            file = os.path.join(folder, "module.pt")
            export(model, file, states=states, inputs=inputs)
        else:
            file = os.path.abspath(model)
        done = subprocess.run(
            [*command, file], capture_output=True, encoding="utf-8", errors="replace"
        )
    raise_for_status("export", done.returncode, done.stderr.rstrip())
    forward_messages(done.stderr.splitlines(), [])
    return [pathlib.Path(out, f"{name}{suffix}") for suffix in (".c", ".h")]
