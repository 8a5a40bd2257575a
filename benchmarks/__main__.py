"""The benchmarks of the power flow, one after another."""

from benchmarks import end_to_end, features, solver

solver.main()
features.main()
end_to_end.main()
