"""A slow network link, on loopback."""

import socket
import threading
import time
from contextlib import contextmanager, suppress


@contextmanager
def slow_link(address, bytes_a_second):
    """Gives the address of a relay to `address` that carries so much in each direction."""
    host, port = address.rsplit(":", 1)
    sockets = [socket.create_server(("127.0.0.1", 0))]

    def relay(source, target):
        with suppress(OSError):
            while data := source.recv(4096):
                time.sleep(len(data) / bytes_a_second)
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)

    def accept():
        with suppress(OSError):
            while True:
                ends = [sockets[0].accept()[0], socket.create_connection((host, int(port)))]
                sockets.extend(ends)
                for pair in ends, ends[::-1]:
                    threading.Thread(target=relay, args=pair, daemon=True).start()

    threading.Thread(target=accept, daemon=True).start()
    try:
        yield f"127.0.0.1:{sockets[0].getsockname()[1]}"
    finally:
        for each in sockets:
            with suppress(OSError), each:
                each.shutdown(socket.SHUT_RDWR)
