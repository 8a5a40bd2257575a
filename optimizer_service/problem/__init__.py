"""The problem, stated once for every method: its limits, its score and its moves."""
