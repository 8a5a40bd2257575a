"""pandapower JSON: what powerio leaves out, or reads otherwise than `runpp` does."""
