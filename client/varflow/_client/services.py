"""A client's connection to each service: at its address, or embedded and started when needed."""

import math
import os
import threading
from contextlib import ExitStack
from pathlib import Path

from varflow._client.optimizer import Optimizer
from varflow._embedded import EmbeddedService, start
from varflow._files.overwriting import check_not_an_output
from varflow_api.errors import ServiceError
from varflow_model.errors import InputError
from varflow_runtime.addresses import Address, parse_address, parse_addresses
from varflow_runtime.authentication import Credentials, File, load_credentials
from varflow_runtime.evaluators import Evaluators

_RECONNECT_S = 30.0


class Services:
    def __init__(
        self, optimizer: str | None, powerflow: str | None, **secrets: File | None
    ) -> None:
        """`secrets` are arguments of `load_credentials`, for the addresses given."""
        self._addresses: dict[str, list[Address]] = {}
        if optimizer is not None:
            self._addresses["optimizer"] = parse_addresses(optimizer, "optimizer")
        if powerflow is not None:
            self._addresses["powerflow"] = parse_addresses(powerflow, "powerflow")
        self._secrets, self._credentials = (
            _load(secrets) if self._addresses else ({}, Credentials())
        )
        self._embedded: dict[str, EmbeddedService] = {}
        self._evaluators: Evaluators | None = None
        self._optimizer: Optimizer | None = None
        self._linked = False
        self.cache_studies = math.inf
        """The most that an embedded evaluator keeps, if this is set before it starts."""
        self._lock = threading.RLock()
        self._open: ExitStack | None = ExitStack()

    def evaluators(self) -> Evaluators:
        with self._lock:
            stack = self._stack()
            if self._evaluators is None:
                self._evaluators = Evaluators(self._find("powerflow"), self._present("powerflow"))
                stack.callback(self._evaluators.close)
            return self._evaluators

    def optimizer(self) -> Optimizer:
        with self._lock:
            stack = self._stack()
            if self._optimizer is None:
                addresses = self._find("optimizer")
                # An embedded service that has died does not come back.
                reconnect_s = 0.0 if "optimizer" in self._embedded else _RECONNECT_S
                self._optimizer = Optimizer(addresses, self._present("optimizer"), reconnect_s)
                stack.callback(self._optimizer.close)
            return self._optimizer

    def link(self) -> None:
        """Give an embedded optimizer its evaluators. Only studies need them."""
        with self._lock:
            self._launch("optimizer")
            if "optimizer" in self._embedded and not self._linked:
                self._launch("powerflow")
                self._find("optimizer")
                addresses = ",".join(map(str, self._find("powerflow")))
                evaluator = self._embedded.get("powerflow")
                secrets = {"token": evaluator.token} if evaluator else self._secrets
                self._embedded["optimizer"].use_evaluators(addresses, secrets)
                self._linked = True

    def close(self) -> None:
        with self._lock:
            if self._open is not None:
                self._open.close()
                self._open = None

    def _stack(self) -> ExitStack:
        if self._open is None:
            raise ServiceError("this client is closed: call varflow.connect() again", "CANCELLED")
        return self._open

    def _launch(self, name: str) -> None:
        stack = self._stack()
        if name not in self._addresses and name not in self._embedded:
            self._embedded[name] = start(name, self.cache_studies)
            stack.callback(self._embedded[name].stop)

    def _find(self, name: str) -> list[Address]:
        if name not in self._addresses:
            self._launch(name)
            self._addresses[name] = [parse_address(self._embedded[name].wait(), name)]
        return self._addresses[name]

    def _present(self, name: str) -> Credentials:
        embedded = self._embedded.get(name)
        return Credentials(token=embedded.token) if embedded else self._credentials


def _load(given: dict[str, File | None]) -> tuple[dict[str, str], Credentials]:
    """The secrets given, with the environment's for the rest, and the credentials they make."""
    secrets = {name: os.fspath(value) for name, value in given.items() if value is not None}
    names = ["tls_ca", "tls_cert", "tls_key", "tls_name"]
    if "token" not in secrets:
        names += ["token", "token_file"]
    variables = {name: f"VARFLOW_CLIENT_{name.upper()}" for name in names if name not in secrets}
    secrets |= {name: value for name, key in variables.items() if (value := os.environ.get(key))}
    for name in secrets.keys() - {"token", "tls_name"}:
        check_not_an_output(Path(secrets[name]))
    try:
        return secrets, load_credentials(**secrets)
    except InputError as error:
        if not any(given.values()):
            raise error.renamed(lambda name: variables.get(name, name)) from None
        raise


class Calls:
    """The base of each group of the client's methods."""

    def __init__(self, services: Services) -> None:
        self._services = services
