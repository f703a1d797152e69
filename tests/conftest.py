"""What holds for every Python test."""

import os
import sys

import pytest
import torch
from torch.jit import _freeze, _script, _serialization, _trace

# The package that was built beside the programs, for the tests and for what they start.
PACKAGE = os.path.abspath(os.path.join(os.environ["FLEXPLORE_BIN"], "../python"))
sys.path.insert(0, PACKAGE)
os.environ["PYTHONPATH"] = PACKAGE

# CI installs all that the other tests need, so there a skip means that a check was lost.
MAY_BE_SKIPPED = {
    "test_models_pass_between_two_versions_of_pytorch",  # needs tests/run.sh --current-torch
}


def forbid_skip(report):
    name = report.nodeid.rpartition("::")[2]
    if report.skipped and os.environ.get("FLEXPLORE_FORBID_SKIPS") and name not in MAY_BE_SKIPPED:
        report.outcome = "failed"
        report.longrepr = f"skipped, and not in MAY_BE_SKIPPED: {report.longrepr}"
        vars(report).pop("wasxfail", None)


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    forbid_skip((yield).get_result())


@pytest.hookimpl(hookwrapper=True, tryfirst=True)
def pytest_make_collect_report():
    forbid_skip((yield).get_result())


# Tests make model files as users of older PyTorch do, with names that 2.16 has made private.
for function in (
    _freeze.freeze,
    _script.script,
    _serialization.load,
    _serialization.save,
    _trace.trace,
):
    if not hasattr(torch.jit, function.__name__):
        setattr(torch.jit, function.__name__, function)
