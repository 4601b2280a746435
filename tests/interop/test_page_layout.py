"""The overview and the events, with many encoders, long names and a finger."""

import re
from concurrent.futures import ThreadPoolExecutor

from playwright.sync_api import expect

from page_rig import box, button, card, is_cut_off, sfa

LONG = "north-hall-line-seven-palletiser-infeed-lifting-table-"


def plant(start_sim, start_gateway, names):
    sim = start_sim("--sfa", str(len(names)), "--position", "8192")
    tables = [sfa(name, at, 'interval = "500ms"') for name, at in zip(names, sim.modbus, strict=True)]
    return sim, start_gateway("".join(tables)), tables


def test_on_a_phone_a_failing_card_stays_where_it_is_and_a_notice_leads_to_it(phone, start_sim, start_gateway):
    sim, gateway, _ = plant(start_sim, start_gateway, [f"e{n}" for n in range(1, 13)])
    phone.goto(gateway.url)
    expect(phone.locator(".tiles")).to_contain_text("12 of 12 online")
    card(phone, "e7").evaluate("card => card.scrollIntoView({ block: 'center' })")
    before = [box(card(phone, name)) for name in ("e7", "e8")]
    sim.do("alarm sfa7 flash_error")
    sim.do("conflict sfa12 on")
    sim.do("alarm sfa1 flash_error")
    expect(phone.locator("#attention")).to_contain_text("3 need attention")
    assert [box(card(phone, name)) for name in ("e7", "e8")] == before

    expect(phone).to_have_url(re.compile(r"scroll=\d+"))
    card(phone, "e7").tap()
    expect(phone.locator("h1")).to_have_text("e7")
    # The place of a scroll is written after a pause, when the address is already the overview's.
    phone.evaluate("dispatchEvent(new Event('scroll')), history.back()")
    expect(card(phone, "e7")).to_be_in_viewport()
    phone.reload()
    expect(card(phone, "e7")).to_be_in_viewport()
    button(phone.locator("#attention"), "e12").tap()
    expect(card(phone, "e12")).to_be_in_viewport()


def test_names_are_whole_at_every_width_and_found_without_case_or_accents(page, start_sim, start_gateway):
    names = ["pump", f"{LONG}left", f"{LONG}right", "İzmir", "Tür", "gate-127"]
    sim, gateway, _ = plant(start_sim, start_gateway, names)
    page.goto(f"{gateway.url}/#/events")
    expect(page.locator("#connection")).to_have_text("Live")
    sim.do("alarm sfa2 flash_error")
    for view, shown in [("events", ".about"), (f"encoder/{LONG}left", ".instrument h1"), ("", ".card h2")]:
        page.goto(f"{gateway.url}/#/{view}")
        expect(page.locator(shown, has_text=f"{LONG}left").first).to_be_visible()
        for width in (320, 390, 760, 1280, 1920):
            page.set_viewport_size({"width": width, "height": 900})
            assert not is_cut_off(page.locator(shown))
            assert page.evaluate("document.documentElement.scrollWidth") == width, (view, width)

    page.set_viewport_size({"width": 320, "height": 640})
    button(page.locator("#attention"), "Show").click()
    expect(page.locator(".card h2")).to_have_text([f"{LONG}left"])
    page.get_by_label("Only problems").uncheck()

    for query, found in [("izmir", ["İzmir"]), ("Tu\u0308r", ["Tür"]), ("TUR", ["Tür"]), ("127", ["gate-127"])]:
        page.get_by_label("Filter").fill(query)
        expect(page.locator(".card h2")).to_have_text(found)
    page.reload()
    expect(page.locator(".card h2")).to_have_text(["gate-127"])
    page.get_by_label("Filter").fill(sim.modbus[0])
    expect(page.locator(".card h2")).to_have_text(["pump"])


def test_a_wall_screen_holds_60_channels_in_the_files_order(windows, start_sim, start_gateway):
    names = [f"north-hall-palletiser-infeed-lift-{n}" for n in range(60)]
    _, gateway, tables = plant(start_sim, start_gateway, names)
    gateway.configure("".join(tables[:5] + tables[6:]))
    gateway.cli("reload")
    page = windows.open(1920, 1080)
    page.goto(gateway.url)
    expect(page.locator(".card")).to_have_count(59)
    gateway.configure("".join(tables))
    gateway.cli("reload")
    expect(page.locator(".tiles")).to_contain_text("60 of 60 online")
    expect(page.locator(".card h2")).to_have_text(names)
    assert page.evaluate("document.documentElement.scrollHeight") == 1080
    assert not is_cut_off(page.locator(".card h2"))


def test_events_page_search_outlast_their_encoder_and_keep_the_focus(page, start_sim, start_gateway):
    sim, gateway, tables = plant(start_sim, start_gateway, ["gate", "gone"])
    gateway.wait_for_sample("gone")
    sim.do("alarm sfa2 flash_error")
    gateway.wait_for_sample("gone", lambda sample: sample["alarms"])
    gateway.configure(tables[0])
    gateway.cli("reload")
    with ThreadPoolExecutor(10) as pool:
        list(pool.map(lambda _: gateway.send_command("gate", {"command": "unknown"}), range(510)))
    gateway.wait_for(lambda: len(gateway.get("/api/v1/events?kind=command")) == 510, "the stored events")

    page.goto(f"{gateway.url}/#/events")
    rows = page.locator(".events tbody tr")
    expect(rows).to_have_count(500)
    rows.nth(2).get_by_role("link", name="gate").focus()
    focused = page.evaluate_handle("document.activeElement")
    sim.do("alarm sfa1 flash_error")
    expect(rows.first).to_contain_text("flash_error")
    assert focused.evaluate("link => link === document.activeElement")

    button(page, "Older events").click()
    expect(rows.last).to_contain_text("started")
    page.reload()
    expect(rows.last).to_contain_text("started")
    button(page, "Newest events").click()
    page.get_by_label("Text").fill("FLASH_error gone")
    expect(page.locator(".about")).to_have_text(["gone", "gone"])
    page.get_by_label("Text").fill("")
    page.get_by_label("Encoder").select_option(label="gone (removed)")
    page.get_by_label("Kind").select_option("Alarm raised")
    page.reload()
    expect(page.locator(".about")).to_have_text(["gone"])

    page.route("**/api/v1/events?*", lambda route: route.fulfill(status=503, json={"error": "it is busy"}))
    page.get_by_label("Kind").select_option("Alarm cleared")
    expect(page.locator("main")).to_contain_text("cannot be read: it is busy")
    expect(page.locator("main")).not_to_contain_text("No events")
    page.unroute_all()
    expect(page.locator(".about")).to_have_text(["gone"])
