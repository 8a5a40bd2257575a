"""The page's guards, over real HTTP and TLS."""

import base64
import http.client
import re
import ssl
from urllib.parse import urlencode, urlsplit

import pytest
import trustme
from support.control_room import Room

import varflow
from varflow._advisor.page.server import PageSettings, serving
from varflow_runtime.addresses import Address

USERS = "Shift lead decide 0123456789abcdef\nVisitor view fedcba9876543210\n"
LEAD, VISITOR = "Shift lead:0123456789abcdef", "Visitor:fedcba9876543210"


@pytest.fixture(scope="module")
def page(tmp_path_factory, optimizer, evaluator):
    room, authority = Room(folder := tmp_path_factory.mktemp("room")), trustme.CA()
    (folder / "users").write_text(USERS)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "pem")
    authority.configure_trust(context := ssl.create_default_context())
    settings = PageSettings(Address("127.0.0.1", 0), folder / "users", *[folder / "pem"] * 2)
    with room.adviser(optimizer, evaluator) as adviser, serving(adviser, settings) as url:
        room.step(adviser)

        def ask(path, user=None, form=None, **headers):
            if user:
                headers["Authorization"] = f"Basic {base64.b64encode(user.encode()).decode()}"
            connection = http.client.HTTPSConnection(urlsplit(url).netloc, context=context)
            connection.request("POST" if form else "GET", path, form and urlencode(form), headers)
            with connection.getresponse() as response:
                answer = response.status, response.read().decode()
            connection.close()
            return answer

        yield ask, room, adviser


def test_viewing_and_deciding_are_separate_rights(page):
    ask, room, adviser = page
    assert [ask("/", user)[0] for user in (None, "Visitor:0123456789abcdef", VISITOR)] == [
        401,
        401,
        200,
    ]
    assert "<form" not in ask("/", VISITOR)[1]
    form = {"advice": 1, "token": re.search('name="token" value="(.*?)"', ask("/", LEAD)[1])[1]}
    assert ask("/accept", VISITOR, form)[0] == 403
    assert ask("/accept", LEAD, form | {"token": "\u00e9"})[0] == 403
    assert ask("/accept", LEAD, form, Origin="https://elsewhere.example")[0] == 403
    assert ask("/accept", LEAD, form, Host="elsewhere.example")[0] == 400
    assert ask("/accept?advice=1", LEAD)[0] == 405
    assert not room.outbox.exists()
    assert ask("/accept", LEAD, form | {"by": "Someone else"})[0] == 303
    assert [each.person for each in adviser._history.decisions()] == ["Shift lead"]


@pytest.mark.parametrize(
    ("value", "message"),
    [("high", "is not a number"), ("nan", "is not a number"), ("7000", "has no position")],
)
def test_a_bad_value_is_named(page, value, message):
    query = urlencode({"advice": 1, "selected": 1, "make voltage:1": "on", "to voltage:1": value})
    assert re.search(f"Not tried. voltage:1: .*{message}", page[0](f"/try?{query}", VISITOR)[1])


def test_it_stays_on_loopback_without_tls_and_users(page):
    refused = pytest.raises(varflow.InputError, match="give --tls-cert, --tls-key and --users")
    with refused, serving(page[2], PageSettings(Address("0.0.0.0", 0))):
        pass
