"""A client's way to each service: at the address given, or embedded and started when needed."""

import threading
from contextlib import ExitStack

from varflow._client.embedded import EmbeddedService
from varflow._client.optimizer import Optimizer
from varflow_api.errors import ServiceError
from varflow_runtime.addresses import Address, parse_address
from varflow_runtime.evaluators import Evaluators


class Services:
    def __init__(self, optimizer: str | None, powerflow: str | None) -> None:
        self._addresses: dict[str, list[Address]] = {}
        if optimizer is not None:
            self._addresses["optimizer"] = [parse_address(optimizer, "optimizer")]
        if powerflow is not None:
            parts = powerflow.split(",")
            self._addresses["powerflow"] = [parse_address(part, "powerflow") for part in parts]
        self._embedded: dict[str, EmbeddedService] = {}
        self._evaluators: Evaluators | None = None
        self._optimizer: Optimizer | None = None
        self._lock = threading.RLock()
        self._open: ExitStack | None = ExitStack()

    def evaluators(self) -> Evaluators:
        with self._lock:
            stack = self._stack()
            if self._evaluators is None:
                self._evaluators = Evaluators(self._find("powerflow"))
                stack.callback(self._evaluators.close)
            return self._evaluators

    def optimizer(self) -> Optimizer:
        with self._lock:
            stack = self._stack()
            if self._optimizer is None:
                self._optimizer = Optimizer(self._find("optimizer"))
                stack.callback(self._optimizer.close)
            return self._optimizer

    def launch(self, name: str) -> None:
        """Set an embedded service, and any that it needs, loading in the background."""
        with self._lock:
            if name not in self._addresses and name not in self._embedded:
                if name == "optimizer":
                    self.launch("powerflow")
                stack = self._stack()
                self._embedded[name] = EmbeddedService(name)
                stack.callback(self._embedded[name].stop)

    def close(self) -> None:
        with self._lock:
            if self._open is not None:
                self._open.close()
                self._open = None

    def _stack(self) -> ExitStack:
        if self._open is None:
            raise ServiceError("this client is closed: call varflow.connect() again", "CANCELLED")
        return self._open

    def _find(self, name: str) -> list[Address]:
        if name not in self._addresses:
            self.launch(name)
            evaluators = self._find("powerflow") if name == "optimizer" else []
            address = self._embedded[name].start(evaluators=list(map(str, evaluators)))
            self._addresses[name] = [parse_address(address, name)]
        return self._addresses[name]


class Calls:
    """The base of each group of the client's methods."""

    def __init__(self, services: Services) -> None:
        self._services = services
