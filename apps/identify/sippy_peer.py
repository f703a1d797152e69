"""Fits a log with each of SIPPY's subspace methods: sippy_peer.py < logs > models, as JSON lines.

It needs `pip install sippy_unipi`, which may want a Python of its own.
"""

import contextlib
import json
import sys

import numpy as np
from sippy_unipi import system_identification

METHODS = ["N4SID", "MOESP", "CVA", "PARSIM-P", "PARSIM-S", "PARSIM-K"]


def main() -> None:
    for line in sys.stdin:
        log, models = json.loads(line), {}
        readings, inputs = np.array(log["readings"]).T, np.array(log["inputs"]).T
        for method in METHODS:
            with contextlib.suppress(np.linalg.LinAlgError), contextlib.redirect_stdout(sys.stderr):
                found = system_identification(
                    readings, inputs, method, SS_fixed_order=log["states"]
                )
                models[method] = [np.real(part).tolist() for part in (found.A, found.B, found.C)]
        print(json.dumps(models), flush=True)


if __name__ == "__main__":
    main()
