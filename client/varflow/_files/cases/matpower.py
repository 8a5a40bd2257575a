"""MATPOWER cases, as .m text and as .mat workspaces."""

import io
import warnings
from typing import Any

import numpy as np

from varflow._files.cases.case import Case
from varflow._files.cases.matlab.mat_file import DENSE_BELOW, MatChecker, TooLarge
from varflow._files.cases.matlab.script import read_script
from varflow._files.cases.struct import case_from_struct
from varflow_model.errors import InputError, some


def read_m(text: str, source: str) -> Case:
    return _case_among(read_script(text, source), source)


def read_mat(data: bytes, source: str, max_bytes: int) -> Case:
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(source, "is a version 7.3 MAT-file: save it again with -v7")
    try:
        MatChecker(max_bytes).check(data)
        with warnings.catch_warnings(action="ignore"):
            stored = loadmat(io.BytesIO(data))
        variables = {name: _plain(value) for name, value in stored.items() if name[:2] != "__"}
    except TooLarge as error:
        raise InputError(source, str(error)) from None
    except Exception as error:  # SciPy raises errors of many kinds on a damaged file.
        problem = f"is not a readable MAT-file ({error}): save it again with -v7"
        raise InputError(source, problem) from None
    return _case_among(variables, source)


def _plain(value: Any) -> Any:
    """SciPy's nested arrays, in the forms that a .m file gives."""
    if not isinstance(value, np.ndarray):
        return (
            value.toarray()
            if hasattr(value, "toarray") and max(value.shape) < DENSE_BELOW
            else None
        )
    if value.dtype.names:
        return {name: _plain(value[name].item()) for name in value.dtype.names if value.size == 1}
    if value.dtype.kind == "U":
        return "".join(value.tolist()) if value.size < 2 else value.astype(object)[:, None]
    if value.dtype == object:
        cells = np.empty(value.shape, object)
        for index, cell in np.ndenumerate(value):
            cell = _plain(cell)
            cells[index] = cell.item() if isinstance(cell, np.ndarray) and cell.size == 1 else cell
        return cells
    return value


def _case_among(variables: dict[str, Any], source: str) -> Case:
    structs = {
        n: v for n, v in variables.items() if isinstance(v, dict) and (n == "mpc" or "bus" in v)
    }
    if "mpc" in structs:
        struct = structs["mpc"]
    elif len(structs) > 1:
        raise InputError(source, f"holds several cases ({some(structs)}): keep one, or call it mpc")
    elif structs:
        (struct,) = structs.values()
    else:
        struct = {"version": "1"} | variables
    if isinstance(version := struct.get("version"), str) and version == "1":
        # Version 1 kept results where version 2 has capability curves and angle limits.
        for key, width in (("gen", 10), ("branch", 11)):
            if isinstance(struct.get(key), np.ndarray) and struct[key].ndim == 2:
                struct[key] = struct[key][:, :width]
    return case_from_struct(struct, source)
