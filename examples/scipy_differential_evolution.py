"""Drive varflow's evaluator from an outside optimiser, one batch for each generation."""

import numpy as np
from scipy.optimize import differential_evolution

import varflow

study = varflow.load_study("ieee14")
controls = study.controls

with varflow.connect() as client:

    def penalised_loss(columns):
        """SciPy gives a point in each column, and varflow takes one in each row."""
        batch = client.evaluate(study, controls.snap(columns.T))
        return np.where(batch.converged, batch.loss_mw + 100 * batch.total_violation_pu, np.inf)

    found = differential_evolution(
        penalised_loss,
        bounds=list(zip(controls.lower, controls.upper, strict=True)),
        vectorized=True,
        updating="deferred",
        maxiter=300,
        tol=1e-6,
        polish=False,
        seed=1,
    )
    solution = client.powerflow(study, controls.snap(found.x))

print(f"Losses: {solution.loss_mw:.4f} MW. All limits hold: {solution.feasible}.")
