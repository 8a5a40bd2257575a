"""Certificates and tokens: what a server requires, and what a client presents."""

import hashlib
import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path

import grpc

from varflow_model.errors import InputError

File = str | os.PathLike[str]

PUBLIC_AUTHORITIES = "public"
"""In place of a CA file: trust the authorities that gRPC trusts by default."""


@dataclass(frozen=True)
class Authentication:
    """The TLS settings and tokens that a server requires of its callers."""

    tls: grpc.ServerCredentials | None = None
    mutual: bool = False
    tokens: tuple[str, ...] = field(default=(), repr=False)
    """Any one of them will do, so that a token can be replaced without a gap."""

    @property
    def is_secure(self) -> bool:
        """Whether calls are encrypted and their callers authenticated."""
        return self.tls is not None and (self.mutual or bool(self.tokens))

    def admits(self, authorization: str) -> bool:
        scheme, _, token = authorization.partition(" ")
        # Comparing digests prevents a timing attack on the tokens.
        return scheme.lower() == "bearer" and _digest(token) in map(_digest, self.tokens)


@dataclass(frozen=True)
class Credentials:
    """What a caller presents, and whom it trusts."""

    tls: tuple[bytes | None, ...] = field(default=(), repr=False)
    """The arguments of `grpc.ssl_channel_credentials`, which unlike its result can be pickled."""
    tls_name: str | None = None
    """The name that the server's certificate must carry, if not the host connected to."""
    token: str | None = field(default=None, repr=False)


def load_authentication(
    token: str | None = None,
    token_file: File | None = None,
    tls_cert: File | None = None,
    tls_key: File | None = None,
    tls_client_ca: File | None = None,
) -> Authentication:
    tokens, pair = _tokens(token, token_file), _key_pair(tls_cert, tls_key)
    if pair is None:
        if tls_client_ca:
            raise InputError("tls_client_ca", "needs the server's own certificate and key too")
        return Authentication(tokens=tokens)
    callers = _authorities(tls_client_ca, "tls_client_ca") if tls_client_ca else None
    tls = grpc.ssl_server_credentials([pair], callers, require_client_auth=bool(callers))
    return Authentication(tls, bool(callers), tokens)


def load_credentials(
    token: str | None = None,
    token_file: File | None = None,
    tls_ca: File | None = None,
    tls_cert: File | None = None,
    tls_key: File | None = None,
    tls_name: str | None = None,
) -> Credentials:
    first = next(iter(_tokens(token, token_file)), None)
    pair = _key_pair(tls_cert, tls_key)
    if not tls_ca:
        if pair or tls_name:
            raise InputError("tls_ca", "is needed for TLS: who signed the server's certificate?")
        return Credentials(token=first)
    trusted = None if tls_ca == PUBLIC_AUTHORITIES else _authorities(tls_ca, "tls_ca")
    return Credentials((trusted, *(pair or ())), tls_name, first)


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="replace")).digest()


def _tokens(token: str | None, file: File | None) -> tuple[str, ...]:
    if file:
        where, text = "token_file", _read(file, "token_file").decode("utf-8-sig", "replace")
    elif token is not None:
        where, text = "token", token
    else:
        return ()
    tokens = tuple(filter(None, map(str.strip, text.splitlines())))
    if not tokens:
        raise InputError(where, "is empty")
    if not all(each.isascii() and each.isprintable() and " " not in each for each in tokens):
        raise InputError(where, "a token is printable ASCII with no spaces, one on a line")
    return tokens


def _key_pair(cert: File | None, key: File | None) -> tuple[bytes, bytes] | None:
    if not cert and not key:
        return None
    if not cert or not key:
        raise InputError("tls_key" if cert else "tls_cert", "a certificate and its key go together")
    pair = _read(key, "tls_key"), _authorities(cert, "tls_cert")
    try:  # gRPC would only fail to bind or connect, and not say why.
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(cert, key, password="")
    except ssl.SSLError:
        raise InputError("tls_key", "is not that certificate's key, as unencrypted PEM") from None
    return pair


def _authorities(file: File, where: str) -> bytes:
    content = _read(file, where)
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(file)
    except ssl.SSLError:
        raise InputError(where, f"{os.fspath(file)!r} holds no PEM certificate") from None
    return content


def _read(file: File, where: str) -> bytes:
    try:
        return Path(file).read_bytes()
    except OSError as error:
        # Not the name: someone may have given the secret itself in its place.
        raise InputError(where, f"cannot read the file: {error.strerror}") from None
