"""The web page in Chromium, used as a person would use it."""

import csv
import re
import signal
from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect

from page_rig import USERS, button, card, log_in, open_tab, sfa, validation_message
from rig import ENCGATE, HOST

HTML = '<img src=x onerror="document.title=1"><b>bold</b> & "quoted"'


@pytest.fixture
def plant(start_sim, start_gateway):
    sim = start_sim("--sfa", "2", "--position", "8192")
    gate = sfa("gate", sim.modbus[0], f"writable = true\ndescription = '{HTML}'")
    return sim, start_gateway(USERS + gate + sfa("tür", sim.modbus[1]))


def test_the_demo_moves_takes_a_preset_and_fits_a_phone(page, spawn, tmp_path):
    anywhere = [part for flag in ("--http", "--mqtt", "--opcua") for part in (flag, f"{HOST}:0")]
    demo = spawn(ENCGATE, "demo", "--data-dir", tmp_path / "demo", *anywhere)
    url, password = demo.wait_for_log(r"(http://\S+/) .* as operator with (\w+)").groups()
    page.goto(url)
    expect(page.locator(".card")).to_have_count(9)
    expect(page.locator(".tiles")).to_contain_text(re.compile(r"Bus dnet.*no backlog"))
    position = card(page, "conveyor").locator(".position")
    expect(position).to_have_text(re.compile(r"\d"))
    expect(position).not_to_have_text(position.inner_text())
    expect(card(page, "conveyor").locator(".sparkline path")).to_have_attribute("d", re.compile("L"))

    card(page, "back-stop").click()
    expect(page.locator(".gauge .bar")).to_be_visible()
    open_tab(page, "Commissioning")
    expect(button(page, "Preset…")).to_be_disabled()
    log_in(page, "operator", password)
    page.get_by_label("New position").fill("-12,5")
    button(page, "Preset…").click()
    expect(page.locator("dialog td")).to_have_text(["299.61 mm", "\N{MINUS SIGN}12.50 mm"])
    button(page.locator("dialog"), "Preset").click()
    expect(page.locator(".outcome")).to_contain_text("done, and saved to flash")
    expect(page.locator(".position")).to_have_text("\N{MINUS SIGN}12.50")

    page.set_viewport_size({"width": 360, "height": 740})
    for view, sign in [
        ("", ".card"),
        ("events", "td:text('preset by operator via http, ok')"),
        ("encoder/turntable", ".surface svg[data-from-us]"),
        ("encoder/turntable/commissioning", "button:text('Restore saved')"),
    ]:
        page.goto(f"{url}#/{view}")
        expect(page.locator(sign).first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 360, view
    expect(page.locator(".gauge .dial")).to_be_visible()


def test_html_stays_text_problems_come_first_and_no_stale_number_looks_live(page, plant):
    sim, gateway = plant
    page.goto(gateway.url)
    expect(page.locator(".position")).to_have_text(["200.00", "200.00"])
    expect(card(page, "gate").locator(".description")).to_have_text(HTML)
    sim.do("alarm sfa2 flash_error")
    expect(page.locator(".card h2")).to_have_text(["tür", "gate"])
    expect(card(page, "tür")).to_contain_text(re.compile("Uncertain.*flash_error"))
    page.get_by_label("Filter").fill("BOLD")
    expect(page.locator(".card h2")).to_have_text(["gate"])
    page.get_by_label("Filter").fill("")

    # A frozen gateway closes no connection, like one whose cable is cut.
    for lose, restore in [
        (lambda: gateway.popen.send_signal(signal.SIGSTOP), lambda: gateway.popen.send_signal(signal.SIGCONT)),
        (gateway.kill, gateway.start),
    ]:
        lose()
        expect(page.locator("#banner")).to_contain_text("No connection to the gateway")
        assert not re.search(
            r"\d|Good|Online", " ".join(page.locator(".numbers, .badge:visible, .tiles").all_inner_texts())
        )
        restore()
        expect(page.locator(".position")).to_have_text(["200.00", "200.00"])
        expect(page.locator("#banner")).to_be_empty()

    gateway.send_command("gate", {"command": "set", "parameters": {HTML: 1}})
    card(page, "gate").press("Enter")
    expect(page.locator(".instrument .description")).to_have_text(HTML)
    expect(page.locator(".events")).to_contain_text("<b>bold</b>")
    assert page.locator("main img, main b").count() == 0

    page.get_by_role("link", name="Events").click()
    page.get_by_label("Kind").select_option("Alarm raised")
    page.get_by_label("Encoder").select_option("tür")
    page.get_by_label("Text").fill("flash")
    expect(page.locator(".message").first).to_contain_text("flash_error")
    assert set(page.locator(".about").all_inner_texts()) == {"tür"}
    page.get_by_label("Kind").select_option("Command")
    expect(page.locator(".empty")).to_have_text("No events.")


def test_a_change_needs_an_operator_shows_old_and_new_and_asks_first(page, plant):
    sim, gateway = plant
    page.goto(f"{gateway.url}/#/encoder/gate/commissioning")
    expect(page.get_by_role("row", name="hardware_turns")).to_contain_text("16384 rev")
    expect(page.get_by_role("link", name="own page")).to_have_attribute("href", f"http://{HOST}/")
    log_in(page, "ann", "wrong")
    expect(page.locator("dialog")).to_contain_text("wrong user name, password or token")
    page.keyboard.press("Escape")
    log_in(page, "bob", "looking")
    expect(button(page, "Log out bob")).to_be_visible()
    expect(button(page, "Write changes…")).to_be_disabled()
    button(page, "Log out bob").click()
    log_in(page, "ann", "sésame")

    page.get_by_label("New position").fill("1,000")
    button(page, "Preset…").click()
    expect(page.locator("input:invalid")).to_have_count(1)
    page.get_by_label("New counts_per_rev").fill("99999")
    button(page, "Write changes…").click()
    assert validation_message(page, "New counts_per_rev") == "counts_per_rev takes a whole number from 1 to 8192."
    page.get_by_label("New counts_per_rev").fill("")
    page.get_by_label("New scaling").select_option("true")
    page.get_by_label("New total_range").fill("5")
    button(page, "Write changes…").click()
    expect(page.locator(".outcome")).to_contain_text(re.compile("Refused, and nothing was written: .*total_range"))
    page.get_by_label("New scaling").select_option("")
    page.get_by_label("New total_range").fill("")
    page.get_by_label("New direction").select_option("rewind")
    button(page, "Write changes…").click()
    expect(page.locator("dialog tbody tr > *")).to_have_text(["direction", "pull-out", "rewind"])
    expect(page.locator("dialog")).to_contain_text("It stays uncertain until you preset or accept it")
    page.keyboard.press("Enter")
    expect(page.locator("dialog")).to_have_count(0)
    assert "writes=0" in sim.do("show sfa1")

    button(page, "Write changes…").click()
    button(page.locator("dialog"), "Write").click()
    expect(page.locator(".parameters tr", has_text="Movement that counts up").locator(".value")).to_have_text("rewind")
    expect(page.locator(".instrument")).to_contain_text("reference_lost")
    button(page, "Accept reference…").click()
    button(page.locator("dialog"), "Accept").click()
    expect(page.locator(".instrument .badge")).to_have_text("Good")

    button(page, "Log out ann").click()
    page.goto(f"{gateway.url}/#/encoder/tür/commissioning")
    log_in(page, "", (gateway.data_dir / "admin.token").read_text())
    expect(page.locator("main")).to_contain_text("This encoder is not writable")
    expect(button(page, "Preset…")).to_be_disabled()


def test_the_chart_zooms_drags_tells_a_sample_and_exports_its_span(page, plant):
    _, gateway = plant
    gateway.wait_for(lambda: gateway.get("/api/v1/encoders/gate/history"), "a stored sample")
    page.goto(f"{gateway.url}/#/encoder/gate")
    surface, picture = page.locator(".surface"), page.locator(".surface svg[data-from-us]")

    def wait_for_span(seconds):
        span = (
            "([chart, us]) => { const d = document.querySelector(chart)?.dataset; return d && d.toUs - d.fromUs == us }"
        )
        gateway.wait_for(lambda: page.evaluate(span, ["svg[data-from-us]", seconds * 1e6]), f"a span of {seconds} s")

    wait_for_span(60)
    with page.expect_download() as download:
        page.get_by_role("link", name="Export CSV").click()
    rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
    assert {(row["encoder"], float(row["position"])) for row in rows} == {("gate", 200.0)}

    button(page, "90 days").click()
    wait_for_span(90 * 86_400)
    button(page, "1 min").click()
    for _ in range(5):
        surface.press("+")
    wait_for_span(2)
    surface.hover()
    expect(page.locator(".reading")).to_contain_text(re.compile(r"200\.00 mm · good|no sample"))

    button(page, "1 h").click()
    wait_for_span(3600)
    box, before = surface.bounding_box(), int(picture.get_attribute("data-to-us"))
    width = float(picture.get_attribute("data-plot-right")) - float(picture.get_attribute("data-plot-left"))
    page.mouse.move(box["x"] + 200, box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 200 + width / 2, box["y"] + 100, steps=4)
    page.mouse.up()
    expect(button(page, "Live")).to_have_attribute("aria-pressed", "false")
    gateway.wait_for(
        lambda: 28 < (before - int(picture.get_attribute("data-to-us"))) / 60e6 < 31, "a move back by half an hour"
    )
    with page.expect_request(lambda request: parse_qs(urlsplit(request.url).query).get("theme") == ["dark"]):
        button(page, "Use the dark theme").click()
    surface.hover()
    # The wheel goes on scrolling a page that has scrolled within the last half second.
    page.wait_for_timeout(600)
    page.mouse.wheel(0, 120)
    expect(button(page, "1 h")).to_have_attribute("aria-pressed", "false")
    surface.press("End")
    expect(button(page, "Live")).to_have_attribute("aria-pressed", "true")


def test_with_200_encoders_only_the_cards_in_sight_are_painted(page, start_sim, start_gateway):
    sim = start_sim("--sfa", "200", "--speed", "1000")
    gateway = start_gateway("".join(sfa(f"e{n}", at, 'interval = "500ms"') for n, at in enumerate(sim.modbus)))
    page.goto(gateway.url)
    expect(page.locator(".tiles")).to_contain_text("200 of 200 online")
    first, last = (card(page, name).locator(".position") for name in ("e0", "e199"))
    for _ in range(3):
        resting = last.text_content()
        expect(first).not_to_have_text(first.text_content())
    assert last.text_content() == resting
    last.scroll_into_view_if_needed()
    expect(last).not_to_have_text(resting)
