"""The benchmarks of the power flow, one after another."""

from benchmarks import end_to_end, features, feeder, solver

solver.main()
feeder.main()
features.main()
end_to_end.main()
