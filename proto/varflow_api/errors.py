"""The error of a call that fails. `status.py` carries errors across the wire."""

from varflow_model.errors import VarflowError


class ServiceError(VarflowError):
    """A service could not be started or reached, or refused or failed a call.

    `code` names a gRPC status, such as "UNAVAILABLE". `reason` is stable, for programs.
    """

    def __init__(self, message: str, code: str = "UNAVAILABLE", reason: str = "") -> None:
        super().__init__(message)
        self.code = code
        self.reason = reason or code
