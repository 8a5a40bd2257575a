"""Variables that are piecewise-linear functions of a setting."""

from collections.abc import Sequence

import numpy as np

from optimizer_service.nlp import formulas
from optimizer_service.nlp.program import Program
from varflow_model.arrays import Floats, Ints


def add_piecewise_linear(
    program: Program, settings: Ints, corners: Sequence[Floats], values: Sequence[Floats]
) -> Ints:
    """A new variable for each of `settings`, with these values at these corners.

    Each is its first value plus a hinge at each corner, and so is constant beyond the corners.
    """
    if not len(settings):
        return np.zeros(0, np.int64)
    curves = list(zip(program.start[settings], corners, values, strict=True))
    variables = program.variables([np.interp(*curve) for curve in curves])
    firsts = [own[0] for own in values]
    equations = program.constraints(firsts, firsts)
    program.add_linear(equations, variables, 1.0)
    slopes = (np.diff(y) / np.diff(x) for _, x, y in curves)
    bends = np.concatenate([np.diff(own, prepend=0, append=0) for own in slopes])
    owner = np.repeat(np.arange(len(curves)), list(map(len, corners)))[bends != 0]
    constants = [np.concatenate(corners)[bends != 0], bends[bends != 0]]
    program.add(formulas.hinge, [settings[owner]], constants, [equations[owner]])
    return variables
