"""Economic and emission dispatch: the problem, and `auto`'s search for it."""
