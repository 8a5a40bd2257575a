"""The optimisation problem as mathematical programs, and its derivatives."""
