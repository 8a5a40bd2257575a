"""The operator's page in Chromium."""

import os
import re
import shutil
import subprocess
import sys
import time

import pypowsybl
import pytest
from support.control_room import RULES, Room
from support.programs import DEPLOY

pytestmark = pytest.mark.system

HOSTILE = '<img src=x onerror="document.title=1">'


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright  # Only `make test-system` installs it.

    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium")), expect


@pytest.fixture
def visit(browser):
    pages, errors = [], []

    def visit(url):
        page = browser[0].new_page()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda r: r.url.startswith((url, "data:")) or errors.append(r.url))
        page.goto(url)
        pages.append(page)
        return page

    yield visit
    for page in pages:
        page.close()
    assert errors == []


def test_trying_a_selection_by_keyboard_while_another_person_accepts(
    tmp_path, optimizer, evaluator, browser, visit
):
    (room := Room(tmp_path)).write()
    with room.command(optimizer, evaluator) as adviser:
        moves, expect = adviser.next_cycle()["moves"], browser[1]
        one, other = visit(adviser.url), visit(adviser.url)
        expect(one.locator("h1")).to_contain_text(f"With {len(moves)} moves")
        status = other.locator("#status").evaluate("element => element.outerHTML")
        other.route("**/status", lambda route: route.fulfill(body=status, content_type="text/html"))
        one.get_by_role("link", name="Try").press("Enter")
        one.get_by_role("checkbox").last.press("Space")
        expect(one.locator("#accept")).to_be_disabled()
        one.locator("#try").press("Enter")
        one.wait_for_url("**/try?*")
        expect(one.locator("h1")).to_contain_text("or after any contingency")
        one.locator("#decide-by").fill("First")
        one.locator("#decide-by").press("Enter")
        assert not room.outbox.exists()
        one.locator("#accept").press("Enter")
        expect(one.locator("main")).to_contain_text("was accepted by First")
        other.locator("#decide-by").fill("Second")
        other.locator("#accept").click()
        expect(other.locator("#news")).to_contain_text("already accepted by First")
        (file,) = room.outbox.iterdir()
        assert len(file.read_text().splitlines()) == len(moves)  # A header, and one move fewer.
        one.get_by_role("link", name="History").click()
        expect(one.get_by_role("row", name="First accepted")).to_be_visible()
        assert one.locator("svg").count() == 2


def test_stale_advice_is_unmistakable_and_cannot_be_accepted(
    tmp_path, optimizer, evaluator, browser, visit
):
    room, expect = Room(tmp_path), browser[1]
    os.utime(room.snapshots / room.write(), (time.time() - 3600,) * 2)
    with room.command(optimizer, evaluator) as adviser:
        adviser.next_cycle()
        page = visit(adviser.url)
        expect(page.locator("#status")).to_contain_text(
            "STALE: its snapshot is more than 15 minutes"
        )
        expect(page.locator("#accept")).to_be_disabled()
        page.locator("#decide-reason").fill("Half typed")
        room.write()
        expect(page.locator("#accept")).to_be_enabled()
        expect(page.locator("#decide-reason")).to_have_value("Half typed")
    expect(page.locator("#lost")).to_be_visible()
    expect(page.locator("#accept")).to_be_disabled()


def test_hostile_names_stay_text_and_a_lock_gives_new_advice(
    tmp_path, optimizer, evaluator, browser, visit
):
    rules = re.sub(r"(?s)\[\[controls.taps.*?(?=\[limits)|\[security.*", "", RULES)
    room, expect = Room(tmp_path, rules), browser[1]
    escaped = HOSTILE.replace("<", "&lt;").replace('"', "&quot;")
    text = (
        pypowsybl.network.create_ieee14().save_to_string("XIIDM").replace('"B1-G"', f'"{escaped}"')
    )
    (room.snapshots / "<b>.xiidm").write_text(
        re.sub(r'(substation id="S\d+")', rf'\1 name="{escaped}"', text)
    )
    with room.command(optimizer, evaluator, "--max-age", 1e9) as adviser:
        adviser.next_cycle()
        page = visit(adviser.url)
        expect(page.locator("main")).to_contain_text(HOSTILE)
        page.get_by_role("link", name="Try").click()
        page.locator("#control").select_option(f"voltage:{HOSTILE}")
        page.locator("#lock-by").fill(HOSTILE)
        page.locator("#lock-reason").fill("</td><script>document.title=2</script>")
        page.locator("#lock").click()
        assert HOSTILE not in [move["id"] for move in adviser.next_cycle()["moves"]]
        expect(page.locator("#status")).to_contain_text("Advice 2")
        for view in "Now", "Try", "History":
            page.get_by_role("link", name=view).click()
            expect(page).to_have_title(f"varflow: {view.lower()}")
            assert page.locator("img, main script, b b").count() == 0
        expect(page.locator("main")).to_contain_text("<script>document.title=2")


def test_make_console_applies_what_is_accepted(browser, visit):
    command = [sys.executable, DEPLOY / "console.py", "--listen", "127.0.0.1:0", "--every", "9"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as console:
        try:
            page = visit(re.search(r"http\S+", console.stdout.readline())[0])
            page.locator("#decide-by").fill("Operator", timeout=120_000)
            while not page.get_by_text("was accepted by").count():  # A snapshot may come between.
                page.locator("#decide-by").fill("Operator")
                page.locator("#accept").click()
                page.wait_for_load_state()
            assert any("has made the moves of advice" in line for line in console.stdout)
        finally:
            console.terminate()
