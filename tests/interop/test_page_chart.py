"""The chart and the gauge: what they show is what happened, in the unit and the time zone that they name."""

import csv
import itertools
import re
import sqlite3
from contextlib import closing
from urllib.parse import parse_qs, urlsplit

from playwright.sync_api import expect

from page_rig import box, button, card, open_tab, sfa, swipe

PICTURE = ".surface svg[data-from-us]"


def plant(start_sim, start_gateway, keys="", history='flush = "100ms"'):
    sim = start_sim("--sfa", "1", "--position", "40960")
    gateway = start_gateway(f"[history]\n{history}\n" + sfa("gate", sim.modbus[0], keys))
    gateway.wait_for_sample("gate")
    return sim, gateway


def move(sim, gateway, counts):
    sim.do(f"move sfa1 {counts}")
    gateway.wait_for_sample("gate", lambda sample: sample["counts"] == counts)


def wait_until_stored(gateway):
    seq = gateway.wait_for_sample("gate")["seq"]
    gateway.wait_for(lambda: any(row["seq"] >= seq for row in gateway.get("/api/v1/history")), "the stored sample")


def lines(page):
    """The points of each piece of the stored line."""
    texts = page.locator(f'{PICTURE} polyline[stroke-width="2"]').evaluate_all(
        "all => all.map(l => l.getAttribute('points'))"
    )
    return [[tuple(map(int, point.split(","))) for point in text.split()] for text in texts]


def test_the_cursor_gives_the_extremes_of_a_spike_also_once_only_summaries_are_left(page, start_sim, start_gateway):
    sim, gateway = plant(start_sim, start_gateway)
    move(sim, gateway, 122880)
    move(sim, gateway, 40960)
    wait_until_stored(gateway)
    page.goto(f"{gateway.url}/#/encoder/gate?span=3600")
    expect(page.locator(PICTURE)).to_be_visible()
    x, y = min(itertools.chain(*lines(page)), key=lambda point: point[1])
    page.locator(".surface").hover(position={"x": x, "y": y})
    reading = page.locator(".reading")
    expect(reading).to_contain_text("min 1000.00 mm, max 3000.00 mm")
    page.mouse.move(0, 0)
    readings = []
    for _ in range(25):
        page.locator(".surface").press("Shift+ArrowRight")
        readings.append(reading.inner_text())
    assert any("max 3000.00 mm" in text for text in readings)

    # Retention deletes the samples long before their summaries.
    spike_us = gateway.sql("SELECT max(ts_us) AS us FROM samples WHERE position = 3000")[0]["us"]
    end_us = (spike_us // 10**7 + 1) * 10**7
    sim.do("speed sfa1 100")
    gateway.wait_for(lambda: gateway.sql(f"SELECT 1 FROM samples WHERE ts_us > {end_us + 3 * 10**6}"), "later samples")
    gateway.stop()
    with closing(sqlite3.connect(gateway.data_dir / "history.db")) as database, database:
        database.execute("DELETE FROM sample WHERE ts_us < ?", (end_us + 10**6,))
    gateway.start()
    to = page.evaluate("ms => new Date(ms).toISOString()", end_us // 1000)
    page.goto(f"{gateway.url}/#/encoder/gate?span=10&to={to}")
    expect(page.locator(".notes")).to_contain_text("Retention has deleted the samples of this span")
    page.locator(".surface").hover()
    expect(reading).to_contain_text("3000.00 mm")
    expect(page.get_by_role("link", name="Export CSV")).to_be_disabled()
    with page.expect_download() as download:
        page.get_by_role("link", name="Export summaries").click()
    assert [float(row["max"]) for row in csv.DictReader(download.value.path().read_text().splitlines())] == [3000]


def test_a_sparkline_shows_a_stored_peak_that_lies_within_one_summary(page, start_sim, start_gateway):
    sim, gateway = plant(start_sim, start_gateway)
    move(sim, gateway, 40961)
    wait_until_stored(gateway)

    def add_peak(route):
        first, *rest = route.fetch().json()
        route.fulfill(json=[{**first, "max": 1500}, *rest])

    page.route(re.compile(r"/api/v1/history\?"), add_peak)
    page.goto(gateway.url)
    expect(card(page, "gate").locator(".sparkline path")).to_have_attribute("d", re.compile(r" 41\.0L\S+ 3\.0L"))


def test_history_in_an_earlier_unit_is_converted_or_else_marked(page, start_sim, start_gateway):
    sim, gateway = plant(start_sim, start_gateway, 'max_silence = "200ms"')
    page.goto(gateway.url)
    expect(page.locator(".position")).to_have_text("1000.00")

    def change_unit(unit):
        gateway.configure(
            '[history]\nflush = "100ms"\n' + sfa("gate", sim.modbus[0], f'max_silence = "200ms"\nunit = "{unit}"')
        )
        gateway.cli("reload")
        gateway.wait_for_sample("gate", lambda sample: sample["unit"] == unit and sample["position"])
        gateway.wait_for(lambda: gateway.sql(f"SELECT 1 FROM samples WHERE unit = '{unit}' AND position"), unit)

    change_unit("in")
    expect(page.locator(".position")).to_contain_text("39.37")
    for _ in ("as the page saw it", "from the history"):
        path = card(page, "gate").locator(".sparkline path")
        expect(path).to_have_attribute("d", re.compile(r"[LV]"))
        assert set(re.findall(r"[ V]([\d.]+)", path.get_attribute("d"))) == {"22.0"}
        page.reload()
    first = gateway.get("/api/v1/history")[1]
    assert first["unit"] == "mm"
    page.goto(f"{gateway.url}/#/encoder/gate?span=2&to={first['ts']}")
    expect(page.locator(PICTURE)).to_contain_text("in")
    page.locator(".surface").hover(position={"x": lines(page)[-1][-1][0] - 2, "y": 100})
    expect(page.locator(".reading")).to_contain_text(re.compile(r"39\.37\d* in"))

    change_unit("counts")
    page.goto(f"{gateway.url}/#/encoder/gate")
    expect(page.locator(".notes")).to_contain_text("measured in mm, in")


def test_the_line_breaks_at_the_modulo_and_the_dial_follows_it(page, start_sim, start_gateway):
    sim, gateway = plant(start_sim, start_gateway, "modulo = 200\nlimits = { low = 20, high = 150 }")
    for counts in (40959, 40960, 40959, 40960):
        move(sim, gateway, counts)
    gateway.wait_for(lambda: len(gateway.sql("SELECT 1 FROM samples WHERE position > 199")) >= 2, "the jitter")
    for span in (10, 3600):
        page.goto(f"{gateway.url}/#/encoder/gate?span={span}")
        expect(page.locator(PICTURE)).to_be_visible()
        assert float(page.locator(PICTURE).get_attribute("data-high")) > 199
        assert all(abs(a[1] - b[1]) < 5 for line in lines(page) for a, b in itertools.pairwise(line))
    expect(page.locator(".dial text")).to_have_text(["0", "50", "100", "150", ""])
    expect(page.locator(".dial .limit")).to_have_attribute("stroke-dasharray", "70 200")


def test_a_wheels_bar_fits_the_limits_and_marks_a_position_off_its_scale(page, start_sim, start_gateway):
    sim = start_sim("--hm58", "1", "--position", "0")
    gateway = start_gateway(
        f'[[bus]]\nname = "dnet"\nurl = "{sim.can}"\nbitrate = 500000\nrole = "master"\nmac_id = 0\n'
        '[[encoder]]\nname = "belt"\nmodel = "lika-hm58"\nbus = "dnet"\nnode = 1\ntimeout = "5s"\n'
        'unit = "mm"\ntravel_per_rev = 500\nwrap = "signed"\nlimits = { low = -100, high = 2000 }\n'
    )
    page.goto(f"{gateway.url}/#/encoder/belt")
    expect(page.locator(".mark span")).to_have_text(["0", "500", "1000", "1500", "2000"])
    expect(page.locator(".pointer")).to_be_visible()
    sim.do(f"move node1 {6 * 65536}")
    expect(page.locator(".off-scale")).to_have_text("off scale ▶")
    expect(page.locator(".pointer")).to_be_hidden()


def test_live_values_fill_what_is_not_stored_yet(page, start_sim, start_gateway):
    sim, gateway = plant(start_sim, start_gateway, "limits = { high = 500 }", 'flush = "5m"')
    page.goto(f"{gateway.url}/#/encoder/gate?span=10")
    expect(page.locator(PICTURE)).to_be_visible()
    move(sim, gateway, 122880)
    expect(page.locator(PICTURE)).to_have_attribute("data-high", "3120")
    expect(page.locator(".live-line").first).to_have_attribute("d", re.compile("V.*V"))
    expect(page.locator(f'{PICTURE} [fill="#D03030"]')).to_have_count(0)
    page.locator(".surface").hover(position={"x": box(page.locator(".surface"))["width"] - 14, "y": 100})
    expect(page.locator(".reading")).to_contain_text("3000.00 mm · good · high_limit")
    expect(page.locator(".live-alarms")).to_have_attribute("d", re.compile("z"))


def test_a_span_across_the_end_of_summer_time_is_labelled_edited_and_checked(windows, start_sim, start_gateway):
    _, gateway = plant(start_sim, start_gateway)
    page = windows.open(timezone_id="Europe/Berlin")
    # Summer time ended at 01:00 UTC, so 02:30 came twice. The span ends at the second.
    page.goto(f"{gateway.url}/#/encoder/gate?span=10800&to=2025-10-26T01:30:00Z")
    expect(page.locator(PICTURE)).to_contain_text(re.compile(r"02:00 \+02.*02:30 \+02.*02:00 \+01", re.DOTALL))
    expect(page.locator(".edges")).to_contain_text(re.compile(r"From \(UTC\+02:00\)To \(UTC\+01:00\).*Europe/Berlin"))
    export = page.get_by_role("link", name="Export CSV")
    to = page.get_by_label(re.compile("^To "))

    def exported():
        query = parse_qs(urlsplit(export.get_attribute("href")).query)
        return [query["from"][0], query["to"][0]]

    to.fill("2025-10-26T02:40")
    assert exported() == ["2025-10-25T22:30:00.000Z", "2025-10-26T01:40:00.000Z"]
    page.reload()
    expect(to).to_have_value("2025-10-26T02:40")
    assert exported() == ["2025-10-25T22:30:00.000Z", "2025-10-26T01:40:00.000Z"]
    for typed, message in [("2025-10-27T00:00", "From must be earlier than To"), ("", "From needs a whole date")]:
        page.get_by_label(re.compile("^From ")).fill(typed)
        expect(page.locator("main")).to_contain_text(message)
        expect(export).to_be_disabled()
    button(page, "1 h").click()
    expect(export).to_be_enabled()
    open_tab(page, "Commissioning")
    open_tab(page, "History")
    expect(button(page, "1 h")).to_have_attribute("aria-pressed", "true")
    expect(page.get_by_role("link", name="History")).to_have_attribute("href", "#/encoder/gate")


def test_a_tap_that_slips_reads_a_scroll_keeps_following_and_a_drag_says_paused(phone, start_sim, start_gateway):
    _, gateway = plant(start_sim, start_gateway)
    phone.goto(f"{gateway.url}/#/encoder/gate?span=2")
    expect(phone.locator(PICTURE)).to_be_visible()
    surface = phone.locator(".surface")
    paused = phone.get_by_text("Paused")

    def from_middle(*steps):
        surface.evaluate("surface => surface.scrollIntoView({ block: 'center' })")
        area = box(surface)
        swipe(phone, *((area["x"] + 300 + dx, area["y"] + 150 + dy) for dx, dy in steps))

    gateway.wait_for(lambda: gateway.get("/api/v1/status")["uptime_seconds"] >= 3, "the span to fill")
    phone.reload()
    expect(phone.locator(PICTURE)).to_be_visible()
    from_middle((0, 0), (2, 0), (5, 1))
    expect(phone.locator(".reading")).to_contain_text("1000.00 mm")
    from_middle((0, 0), (4, -12), (9, -40), (20, -100))
    expect(paused).to_be_hidden()
    from_middle((-150, 0), (-120, 0), (-50, 2))
    expect(paused).to_be_visible()
