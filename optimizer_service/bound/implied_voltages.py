"""Upper bounds on the voltages of buses with no limit, such as a transformer's star point."""

import warnings

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import spsolve

from optimizer_service.bound.conic_program import Linear
from varflow_model.arrays import Floats


def implied_voltages(most_vm: Floats, own: Floats, mutual: Linear, injected: Floats) -> Floats:
    """`most_vm`, with what Kirchhoff's current law implies in place of each infinite entry.

    `own` is at most each bus's |Y_ii|, `mutual` at least each |Y_ij|, and `injected` at least its
    current while it is above 1 p.u. Such a bus has own v <= mutual @ v + injected. So if some
    w >= 1 has the strict opposite, no v / w can be both the largest and above 1.
    """
    if not (free := np.isinf(most_vm)).any():
        return most_vm
    driven = (mutual @ np.where(free, 0.0, most_vm) + injected)[free]
    matrix = (diags_array(own) - mutual).tocsr()[free][:, free]
    with warnings.catch_warnings(action="ignore"):  # It may be singular, or infinite.
        w = np.atleast_1d(spsolve(matrix.tocsc(), 1.01 * driven + 0.01))
        w /= min(w.min(), 1.0)
        holds = (w >= 1).all() and (matrix @ w > 1.005 * driven + 0.005).all()
    found = most_vm.copy()
    found[free] = w if holds else np.inf
    return found
