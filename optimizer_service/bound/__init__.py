"""A proven lower bound on the losses, from a convex relaxation."""
