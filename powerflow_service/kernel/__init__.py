"""Compiled code that solves `WIDTH` scenarios at a time, one in each SIMD lane.

A scenario is one control vector of a batch, with or without an outage. Two rules hold throughout.
Nothing here checks bounds, so arrays come only from a checked study. And no lane may affect
another: what a lane does next depends on its own numbers alone, and a lane that is waiting or
finished is masked, so its bits do not change.
"""
