"""The page in Chromium, against the real server with made-up states."""

import re
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from tests.api.staged import Staged, make_alert, make_state, serving

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(autouse=True)
def without_database(page):
    page.tolerated = ["status of 503", "net::ERR_", "WebSocket"]


@pytest.mark.parametrize(("cells", "per_module"), [(1, None), (97, None), (1000, 250)])
def test_every_cell_fits_on_a_desktop_and_a_phone(page, cells, per_module):
    alert = make_alert("a", cells=[cells], message="A long reason, to be wrapped. " * 12)
    with serving(Staged(make_state(cells=cells, alerts=[alert], cells_per_module=per_module))) as served:
        for width in (1440, 360):
            page.set_viewport_size({"width": width, "height": 800})
            page.goto(f"{served.url}/?{width}")
            expect(page.locator(".cell")).to_have_count(cells)
            boxes = page.locator(".cell").evaluate_all(
                "cells => cells.map(c => c.getBoundingClientRect().toJSON())"
            )
            assert all(box["width"] >= 12 and box["height"] >= 12 and box["right"] <= width for box in boxes)
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            expect(page.get_by_role("group", name="Module")).to_have_count(
                -(-cells // per_module) if per_module else 0
            )


def test_weak_and_stale_cells_are_marked_by_more_than_colour(page):
    alerts = [
        make_alert("a", cells=[1], severity="critical"),
        make_alert("b"),
        make_alert("c", kind="stale", cells=[3]),
    ]
    with serving(Staged(make_state(alerts=alerts))) as served:
        page.goto(served.url)
        expect(page.get_by_role("button", name="Cell 3, healthy, stale for 2 min")).to_be_visible()
        looks = page.locator(".cell").evaluate_all(
            "all => all.map(c => getComputedStyle(c, ':after').mask + getComputedStyle(c).backgroundImage)"
        )
    assert len(set(looks)) == 4


def test_the_chosen_quantity_colours_the_map_and_the_unknown_is_a_dash(page):
    state = make_state(cells=8)
    state["cells"][2]["r0_ohm"] = 0.0025
    for cell in state["cells"]:
        cell["temperature_c"] = None
    with serving(Staged(state)) as served:
        page.goto(served.url)
        page.get_by_role("link", name="Resistance").click()
        expect(page.locator('[data-cell="3"] span')).to_have_text("2.50 mΩ")
        expect(page.locator('.cell[style*="--shade:1;"]')).to_have_attribute("data-cell", "3")
        page.get_by_role("link", name="Temperature").click()
        expect(page.locator(".cell span")).to_have_text(["–"] * 8)
        expect(page.locator("#scale")).to_contain_text("not known")


def test_the_keyboard_walks_the_map_and_opens_a_cell(page):
    with serving(Staged(make_state(cells=192, cells_per_module=12))) as served:
        page.goto(served.url)
        page.get_by_role("link", name="Temperature").focus()
        for key in ("Tab", "ArrowRight", "ArrowDown"):
            page.keyboard.press(key)
        expect(page.locator("#tooltip b")).to_have_text("Cell 14")
        page.keyboard.press("Enter")
        expect(page.locator("#detail-title")).to_have_text("Cell 14")
        expect(page.locator("#detail-note")).to_contain_text("the database is away")
        page.keyboard.press("Escape")
        expect(page.locator('[data-cell="14"]')).to_be_focused()


def test_names_and_messages_stay_text(page):
    state = make_state(MARKUP, alerts=[make_alert("a", MARKUP, message=MARKUP)], model=MARKUP)
    with serving(Staged(state, make_state())) as served:
        page.goto(served.url)
        page.get_by_role("link", name=MARKUP, exact=True).click()
        expect(page.locator("#alerts p")).to_have_text(MARKUP)
        page.goto(f"{served.url}/#pack={quote(MARKUP)}&cell=2&show=constructor&range={quote(MARKUP)}&from=x")
        expect(page.locator("#detail-reasons")).to_contain_text(MARKUP)
        expect(page.locator("img[src=x]")).to_have_count(0)


def test_the_fleet_lists_the_worst_first_and_the_switcher_changes_pack(page):
    states = [
        make_state("a-healthy"),
        make_state("b-weak", 6, [make_alert("1", "b-weak", cells=[5])]),
        make_state("c-silent", stale=True, age_s=7200, status="unknown"),
    ]
    with serving(Staged(*states)) as served:
        page.goto(served.url)
        expect(page.locator("#packs th")).to_have_text(["c-silent", "b-weak", "a-healthy"])
        expect(page.locator("#packs tr").first).to_contain_text("Silent2 h ago")
        expect(page.locator("#fleet-weakest b")).to_have_text("b-weak, cell 5")
        page.get_by_label("Pack", exact=True).select_option("b-weak")
        expect(page.locator(".cell")).to_have_count(6)
        page.get_by_label("Pack", exact=True).select_option("c-silent")
        expect(page.locator("#banner")).to_contain_text("Its last reading was 2 h ago")
        expect(page.locator("#verdict h1")).to_have_text("No fresh readings")


def test_a_stream_that_falls_silent_is_not_taken_for_live(page):
    with serving() as served:
        page.clock.install()
        page.goto(served.url)
        expect(page.locator("#link")).to_have_text("Live")
        page.clock.pause_at(page.evaluate("Date.now()") / 1000 + 6)
        page.clock.run_for(1000)
        expect(page.locator("#link")).to_have_text("Offline")
        page.clock.run_for(5000)
        expect(page.locator("#link")).to_have_text("Live")


def test_past_alerts_and_the_monitors_own_problems_are_listed(page):
    backend = Staged()
    backend.trouble = ["the database is away"]
    backend.known["old"] = make_alert("old", cleared_at="2026-03-01T13:00:00.000Z")
    with serving(backend) as served:
        page.goto(served.url)
        page.get_by_role("link", name="Past").click()
        expect(page.locator("#alerts li")).to_contain_text("cleared")
        expect(page.locator("#alerts-note")).to_contain_text("only recent alerts")
        expect(page.locator("#problems li")).to_have_text(backend.trouble)


def test_the_page_asks_for_the_token_and_offers_a_reader_nothing_to_change(page):
    page.tolerated.append("status of 401")

    def sign_in(token):
        page.get_by_label("Token", exact=True).fill(token)
        page.keyboard.press("Enter")

    with serving(
        Staged(make_state(alerts=[make_alert("a")])), token="sesame", read_token="looking"
    ) as served:
        page.goto(served.url)
        sign_in("wröng one")
        expect(page.locator("#login")).to_contain_text("not accepted")
        sign_in("looking")
        expect(page.locator("#alerts li")).to_be_visible()
        expect(page.get_by_role("button", name="Acknowledge")).to_be_hidden()
        with page.expect_navigation():
            page.get_by_role("button", name="Sign out").click()
        sign_in("sesame")
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.locator("#alerts li")).to_contain_text("acknowledged")
    assert not any(re.search("sesame|looking", url) for url in page.requested)


def test_the_theme_follows_the_system_until_it_is_switched(page):
    with serving() as served:
        page.emulate_media(color_scheme="dark")
        page.goto(served.url)
        expect(page.locator("html")).to_have_css("color-scheme", "dark")
        page.get_by_label("Switch between light and dark").click()
        page.reload()
        expect(page.locator("html")).to_have_attribute("data-theme", "light")
        expect(page.locator("html")).to_have_css("color-scheme", "light")
