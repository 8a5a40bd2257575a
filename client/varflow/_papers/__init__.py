"""The papers' experiments: what each claims, what its settings give, and what varflow finds."""
