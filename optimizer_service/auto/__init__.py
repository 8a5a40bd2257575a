"""The default method: one trust-region loop, whose steps come from an NLP or a MILP."""
