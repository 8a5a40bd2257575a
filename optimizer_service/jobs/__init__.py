"""Jobs: their store, their scheduling, and the worker processes that run them."""
