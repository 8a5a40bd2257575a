"""HOST:PORT addresses."""

import ipaddress
import socket
from typing import NamedTuple

from varflow_api.errors import ServiceError
from varflow_model.errors import InputError

LOOPBACK = "127.0.0.1"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str, field: str) -> Address:
    """Without a host, the address is on loopback."""
    host, _, port = text.strip().rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 65536):
        raise InputError(field, f"{text!r} is not HOST:PORT, such as 127.0.0.1:50051")
    return Address(host.strip("[]") or LOOPBACK, int(port))


def parse_addresses(text: str, field: str) -> list[Address]:
    """Addresses separated by commas."""
    return list(dict.fromkeys(parse_address(part, field) for part in text.split(",")))


def is_loopback(address: Address) -> bool:
    """Whether only this machine can reach the address."""
    return all(ipaddress.ip_address(each.host).is_loopback for each in look_up(address))


def look_up(address: Address) -> list[Address]:
    """The numeric addresses that a name stands for."""
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise ServiceError(f"cannot find the host {address.host!r}: {error}") from None
    return list(dict.fromkeys(Address(str(info[4][0]), address.port) for info in found))
