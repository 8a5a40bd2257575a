"""gRPC server and channel utilities, shared by the services and the client."""
