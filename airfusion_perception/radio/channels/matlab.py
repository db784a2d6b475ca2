"""One numeric array from a MATLAB `.mat` file.

SciPy's parser can crash the interpreter on a damaged file, so it runs in a child process, which
executes this module and writes the array to its standard output.
"""

import io
import math
import os
import subprocess
import sys
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.common.errors import InputError, nearest

MAX_VALUES = 2**26  # 1 GiB of complex doubles. Unlike a .npy file, it has to fit into memory.
_REFUSED = 3  # the child's exit code if its output is a message for the user


def read_matlab(path: Path, variable: str | None, name: str) -> NDArray:
    """The array called `variable`, or the file's only one. `name` starts each message.

    Other variables are not loaded, and neither are structs, cells or objects.
    """
    if not path.is_file():
        raise InputError(f"{name} is not a file.")
    status = path.stat()
    version = status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return _read_in_child(path.resolve(), variable or "", name, version)


@lru_cache(maxsize=2)  # a sweep builds its channel once for each point
def _read_in_child(path: Path, variable: str, name: str, version: tuple[int, ...]) -> NDArray:
    child = subprocess.run(
        [sys.executable, "-Pm", __name__, str(path), variable, name],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
    )
    if child.returncode == _REFUSED:
        raise InputError(child.stdout.decode(errors="replace"))
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"{name} is not a readable .mat file: {cause or 'it is damaged'}")
    return np.load(io.BytesIO(child.stdout))


def _load(path: str, variable: str, name: str) -> NDArray:
    from scipy.io import loadmat, whosmat

    try:
        listed = whosmat(path, appendmat=False)
    except NotImplementedError:
        raise InputError(
            f"{name} is in MATLAB's HDF5 format (-v7.3), which is not read. "
            "Save it with save('gains.mat', 'H', '-v7')."
        ) from None
    shapes = {key: shape for key, shape, kind in listed if kind in ("double", "single")}
    variable = _choose(shapes, variable, name)
    if (size := math.prod(shapes[variable])) > MAX_VALUES:
        raise InputError(
            f"{name} has {size:,} gains, past the limit of {MAX_VALUES:,} for a .mat file. "
            "Save fewer draws, or convert it to .npy, which has no limit."
        )
    array = loadmat(path, appendmat=False, variable_names=[variable])[variable]
    # MATLAB stores doubles that are whole numbers as integers.
    return np.ascontiguousarray(array, array.dtype if array.dtype.kind in "fc" else float)


def _choose(shapes: dict[str, tuple[int, ...]], variable: str, name: str) -> str:
    if not shapes:
        raise InputError(
            f"{name} has no variable of type double or single. Save the gains as a variable of "
            "their own, outside any struct or cell."
        )
    if not variable:
        # Scalars and vectors beside the gains are usually parameters, such as frequencies.
        arrays = [key for key, shape in shapes.items() if sum(n > 1 for n in shape) > 1]
        if len(candidates := arrays or list(shapes)) > 1:
            raise InputError(
                f"{name} holds several arrays: {', '.join(candidates[:12])}. "
                "Name the gains with channel.variable."
            )
        return candidates[0]
    if variable not in shapes:
        raise InputError(f"{name} has no channel.variable={variable}. {nearest(variable, shapes)}")
    return variable


if __name__ == "__main__":
    try:
        np.save(output := io.BytesIO(), _load(*sys.argv[1:]), allow_pickle=False)
    except InputError as refusal:
        sys.stdout.buffer.write(str(refusal).encode(errors="replace"))
        sys.exit(_REFUSED)
    sys.stdout.buffer.write(output.getbuffer())
