"""Sweep two controls over a grid of values with NumPy, in one batch."""

import numpy as np

import varflow

study = varflow.load_study("ieee14")
names = study.controls.names
taps, shunts = np.meshgrid(np.linspace(0.9, 1.1, 101), np.linspace(0, 20, 101))

vectors = np.tile(study.controls.present, (taps.size, 1))
vectors[:, names.index("tap:5-6")] = taps.ravel()
vectors[:, names.index("shunt:9")] = shunts.ravel()

with varflow.connect() as client:
    batch = client.evaluate(study, vectors)

# A row that does not solve has NaN figures, and one that solves may violate a limit.
best = np.nanargmin(batch.loss_mw)
print(f"Of {len(batch):,} rows, {batch.converged.sum():,} solve.")
print(f"{batch.feasible.sum():,} hold every limit.")
print(
    f"Least losses: {batch.loss_mw[best]:.4f} MW, at tap {taps.flat[best]:.3f} and "
    f"{shunts.flat[best]:.1f} MVAr. Its worst violation: {batch.worst_violation_pu[best]:.4f} p.u."
)
