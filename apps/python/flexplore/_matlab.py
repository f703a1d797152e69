"""A program that writes the arrays of a MATLAB file to standard output, as a .npz archive.

SciPy can crash on a damaged file, which must not take the user's Python with it.
"""

import sys
import zipfile
from typing import Any

import numpy as np


def _write(archive: zipfile.ZipFile, variables: dict[str, Any], prefix: str = "") -> None:
    for name, value in variables.items():
        if isinstance(value, dict):
            _write(archive, value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            is_numeric = isinstance(value, np.ndarray | float | int)
            array = np.asarray(value if is_numeric else "")
            with archive.open(f"{prefix}{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.array("") if array.dtype.hasobject else array)


if __name__ == "__main__":
    try:
        import scipy.io

        found = scipy.io.loadmat(sys.argv[1], simplify_cells=True)
    except ImportError:
        sys.exit("a MATLAB file needs SciPy: pip install scipy")
    except NotImplementedError:
        sys.exit("SciPy cannot read format 7.3; save it with -v7, or use the flexplore command")
    except Exception as error:
        sys.exit(f"this MATLAB file is damaged or cut off: {error}")
    with zipfile.ZipFile(sys.stdout.buffer, "w") as output:
        _write(output, found)
