"""pandapower's JSON, read as `runpp` reads it."""
