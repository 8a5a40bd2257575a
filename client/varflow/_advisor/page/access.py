"""Who may see the page and who may decide, and which requests are the page's own."""

import base64
import hashlib
import hmac
import secrets
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from varflow._files.text import MEGABYTE, read_text
from varflow_model.errors import InputError

_RIGHTS = {"view": False, "decide": True}
_SHORTEST_TOKEN = 16


class Person(NamedTuple):
    name: str
    """Empty if the page has no list of users, so that each gives a name with a decision."""
    may_decide: bool


def read_users(path: Path) -> dict[bytes, Person]:
    """By the digest of "name:token", since comparing digests prevents a timing attack."""
    users = {}
    for number, line in enumerate(read_text(path, MEGABYTE).text.splitlines(), start=1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        *words, token = line.split()
        name, place = " ".join(words[:-1]), f"{path}: line {number}"
        if not name or ":" in name or words[-1] not in _RIGHTS:
            raise InputError(
                place, 'must have a name with no colon, "view" or "decide", and a token'
            )
        if len(token) < _SHORTEST_TOKEN:
            raise InputError(place, f"has a token of under {_SHORTEST_TOKEN} characters")
        users[hashlib.sha256(f"{name}:{token}".encode()).digest()] = Person(
            name, _RIGHTS[words[-1]]
        )
    if not users:
        raise InputError(str(path), "lists no users")
    return users


class Access:
    def __init__(self, users: Mapping[bytes, Person] | None, hosts: Collection[str]) -> None:
        self._users, self._hosts = users, {host.lower() for host in hosts}
        self._secret = secrets.token_bytes(32)

    def knows_host(self, header: str) -> bool:
        """Another name may be an attacker's, which resolves to this machine."""
        try:
            return "@" not in header and urlsplit(f"//{header}").hostname in self._hosts
        except ValueError:
            return False

    def person(self, authorization: str) -> Person | None:
        if self._users is None:
            return Person("", True)
        scheme, _, encoded = authorization.partition(" ")
        try:
            given = base64.b64decode(encoded, validate=True)
        except ValueError:
            return None
        return (
            self._users.get(hashlib.sha256(given).digest()) if scheme.lower() == "basic" else None
        )

    def form_token(self, person: Person) -> str:
        """Another site cannot read it, and so cannot forge a form."""
        return hmac.new(self._secret, person.name.encode(), "sha256").hexdigest()

    def is_own_form(self, person: Person, token: str, headers: Mapping[str, str]) -> bool:
        origin = headers.get("origin")
        is_same_site = origin is None or origin.partition("://")[2] == headers.get("host")
        expected = self.form_token(person).encode()
        return is_same_site and hmac.compare_digest(token.encode(errors="replace"), expected)
