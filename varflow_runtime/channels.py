"""Dialling a service."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import grpc

from varflow_api.status import from_rpc_error
from varflow_runtime.addresses import Address, look_up

# A large grid travels in one message. Batches are chunked, and never come near this.
MAX_MESSAGE_BYTES = 128 << 20
MESSAGE_OPTIONS = [
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
]


class Connection:
    """A channel to a service at one or more addresses, which take calls in turn."""

    def __init__(self, role: str, addresses: Sequence[Address]) -> None:
        self.peer = f"the {role} at {', '.join(map(str, addresses))}"
        config: dict[str, object] = {"loadBalancingConfig": [{"round_robin": {}}]}
        options = [
            *MESSAGE_OPTIONS,
            ("grpc.service_config", json.dumps(config)),
            # A web proxy named in the environment would otherwise get even loopback calls.
            ("grpc.enable_http_proxy", 0),
        ]
        self.channel = grpc.insecure_channel(_target(addresses), options)

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Turn gRPC's errors into ours."""
        try:
            yield
        except grpc.RpcError as error:
            raise from_rpc_error(error, self.peer) from None

    def close(self) -> None:
        self.channel.close()


def _target(addresses: Sequence[Address]) -> str:
    if len(addresses) == 1:
        return f"dns:///{addresses[0]}"
    # gRPC takes a list only of numeric addresses of one family; IPv6 can spell both.
    numeric = [min(look_up(address), key=lambda a: ":" in a.host) for address in addresses]
    mapped = (a if ":" in a.host else Address(f"::ffff:{a.host}", a.port) for a in numeric)
    return "ipv6:" + ",".join(map(str, mapped))
