"""The Python client."""

from typing import Self

from varflow._client.power_flows import PowerFlowCalls
from varflow._client.searches import SearchCalls
from varflow._client.services import Services


def connect(optimizer: str | None = None, powerflow: str | None = None) -> "Client":
    """A client of the services at these "host:port" addresses.

    A service whose address is not given starts as a child process when first needed, and
    ends with the client. `powerflow` may list several evaluators, separated by commas.
    """
    return Client(Services(optimizer, powerflow))


class Client(PowerFlowCalls, SearchCalls):
    """Get one from `connect`, and close it or use it in a `with` block. Threads may share it."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Hang up, and end the embedded services."""
        self._services.close()
