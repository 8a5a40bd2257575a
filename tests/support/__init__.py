"""What the tests share: an independent solver, made-up grids, and real processes."""
