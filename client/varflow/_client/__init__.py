"""The Python client."""

from os import PathLike
from typing import Self

from varflow._client.comparisons import ComparisonCalls
from varflow._client.power_flows import PowerFlowCalls
from varflow._client.services import Services


def connect(
    optimizer: str | None = None,
    powerflow: str | None = None,
    *,
    token: str | None = None,
    tls_ca: str | PathLike[str] | None = None,
    tls_cert: str | PathLike[str] | None = None,
    tls_key: str | PathLike[str] | None = None,
    tls_name: str | None = None,
) -> "Client":
    """A client of the services at these "host:port" addresses.

    A service whose address is not given starts as a child process when first needed, and
    ends with the client. `powerflow` may list several evaluators, separated by commas, and
    `optimizer` several that share a database, of which the first that answers is used.

    The rest are for the addresses given, and default to VARFLOW_CLIENT_TOKEN and so on.
    `token` is a bearer token. `tls_ca` turns TLS on: it is the PEM file of the authority to
    trust, or "public". `tls_cert` and `tls_key` are files for mutual TLS. `tls_name` is the name
    in the server's certificate, if that is not the host connected to.
    """
    tls = {"tls_ca": tls_ca, "tls_cert": tls_cert, "tls_key": tls_key, "tls_name": tls_name}
    return Client(Services(optimizer, powerflow, token=token, **tls))


class Client(PowerFlowCalls, ComparisonCalls):
    """Get one from `connect`, and close it or use it in a `with` block. Threads may share it."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections, and end the embedded services."""
        self._services.close()
