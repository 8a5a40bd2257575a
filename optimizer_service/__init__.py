"""The optimizer: search methods and jobs behind gRPC. Reach it through `varflow`."""
