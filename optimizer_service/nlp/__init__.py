"""The AC problem as a nonlinear program (NLP), which Ipopt solves."""
