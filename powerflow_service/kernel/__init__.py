"""Compiled code that solves `WIDTH` rows at a time, one in each SIMD lane.

Two rules hold throughout. Nothing here checks bounds, so arrays come only from `network.py`
and `evaluator.py`. And no lane may affect another: what a lane does next depends on its own
numbers alone, and a lane that is waiting or finished is masked, so its bits do not change.
"""
