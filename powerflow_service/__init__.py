"""The evaluator: batched AC power flows behind gRPC. Reach it through `varflow`."""
