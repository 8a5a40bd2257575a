"""Listening and dialling, shared by the services and the client."""
