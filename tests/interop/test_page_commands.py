"""Changes from the page: none runs unread, and none is lost from sight."""

import re

import pytest
from playwright.sync_api import expect

from page_rig import USERS, box, button, log_in, open_tab, sfa, validation_message


@pytest.fixture
def plant(start_sim, start_gateway):
    sim = start_sim("--sfa", "1", "--position", "8192")
    gateway = start_gateway(USERS + sfa("gate", sim.modbus[0], "writable = true"))
    gateway.wait_for_sample("gate")
    return sim, gateway


def commission(page, gateway):
    page.goto(f"{gateway.url}/#/encoder/gate/commissioning")
    log_in(page, "ann", "sésame")
    expect(button(page, "Preset…")).to_be_enabled()
    return page.locator("dialog"), page.locator(".outcome")


def test_the_second_tap_of_a_double_tap_confirms_nothing(phone, plant):
    sim, gateway = plant
    phone.clock.install()
    dialog, outcome = commission(phone, gateway)
    # With the page's clock stopped, the tap is within the dialog's first moments however slow this machine is.
    phone.clock.pause_at(phone.evaluate("Date.now()") / 1000 + 2)
    button(phone, "Restore defaults…").tap()
    confirm = box(button(dialog, "Restore defaults"))
    phone.touchscreen.tap(confirm["x"] + confirm["width"] / 2, confirm["y"] + confirm["height"] / 2)
    phone.clock.resume()
    expect(button(dialog, "Restore defaults")).to_be_enabled()
    assert "writes=0" in sim.do("show sfa1")

    button(dialog, "Restore defaults").tap()
    expect(outcome).to_contain_text("Restore defaults: done")
    expect(outcome).to_be_in_viewport()
    expect(outcome.locator("time")).to_have_text(re.compile(r"\d\d:\d\d:\d\d"))
    phone.clock.fast_forward("11:00")
    expect(outcome).to_be_hidden()


def test_a_slow_command_and_its_refusal_outlast_the_tab_and_force_is_asked_each_time(page, plant):
    sim, gateway = plant
    dialog, outcome = commission(page, gateway)
    held = []
    page.route(re.compile("/commands"), lambda route: held.append(route))

    def release():
        gateway.wait_for(lambda: page.title() and held, "a request")
        held.pop().continue_()

    page.get_by_label("New position").fill("250 mm")
    page.get_by_label("Even while it moves").check()
    button(page, "Preset…").click()
    expect(outcome).to_contain_text("reading the encoder")
    release()
    expect(dialog).to_contain_text(re.compile("200.00 mm250.00 mm.*even if the encoder moves"))
    button(dialog, "Cancel").click()
    expect(page.get_by_label("Even while it moves")).not_to_be_checked()

    button(page, "Preset…").click()
    release()
    button(dialog, "Preset").click()
    open_tab(page, "History")
    expect(outcome).to_contain_text("Preset: working")
    open_tab(page, "Commissioning")
    expect(button(page, "Preset…")).to_be_disabled()
    page.get_by_role("link", name="Overview").click()
    sim.do("speed sfa1 5000")
    release()
    expect(outcome).to_contain_text(re.compile("gate.*Refused, and nothing was written.*moving"))


def test_numbers_are_taken_as_typed_and_a_wrong_one_gets_the_one_true_range(page, start_sim, start_gateway):
    sim = start_sim("--hm58", "1", "--position", "0")
    gateway = start_gateway(
        f'{USERS}[[bus]]\nname = "dnet"\nurl = "{sim.can}"\nbitrate = 500000\nrole = "master"\nmac_id = 0\n'
        '[[encoder]]\nname = "gate"\nmodel = "lika-hm58"\nbus = "dnet"\nnode = 1\n'
        'writable = true\nmodulo = 360\ntimeout = "5s"\n'
    )
    gateway.wait_for_sample("gate")
    dialog, _ = commission(page, gateway)
    page.get_by_label("New position").fill("400°")
    button(page, "Preset…").click()
    assert validation_message(page, "New position") == "Give a position from 0.000 deg to 359.994 deg."
    for typed in ("0", "70 000"):
        page.get_by_label("New counts_per_rev").fill(typed)
        button(page, "Write changes…").click()
        assert (
            validation_message(page, "New counts_per_rev")
            == "counts_per_rev takes a whole number from 1 to 65\u202f536."
        )
    page.get_by_label("New counts_per_rev").fill("4 096")
    button(page, "Write changes…").click()
    expect(dialog.get_by_role("row", name="counts_per_rev")).to_contain_text("4096 counts")


def test_a_question_shows_the_warnings_and_accepts_only_the_position_that_it_showed(page, plant):
    sim, gateway = plant
    dialog, outcome = commission(page, gateway)
    page.get_by_label("New position").fill("250 000")
    button(page, "Preset…").click()
    expect(dialog.locator(".notice.warning")).to_be_visible()
    page.keyboard.press("Escape")

    assert gateway.send_command("gate", {"command": "set", "parameters": {"direction": "rewind"}}).status == 200
    expect(page.locator(".instrument")).to_contain_text("reference_lost")
    button(page, "Accept reference…").click()
    expect(button(dialog, "Accept")).to_be_visible()
    sim.do("move sfa1 16384")
    button(dialog, "Accept").click()
    expect(outcome).to_contain_text("Refused")

    button(page, "Restore accepted…").click()
    expect(dialog.get_by_role("row", name="direction")).to_contain_text("rewindpull-out")
    button(dialog, "Restore accepted").click()
    expect(outcome).to_contain_text("Restore accepted: done")
    expect(button(page, "Restore accepted…")).to_be_hidden()


def test_a_moving_encoder_is_accepted_without_a_position_and_preset_only_with_force(page, plant):
    sim, gateway = plant
    dialog, outcome = commission(page, gateway)
    sim.do("speed sfa1 2000")
    gateway.wait_for_sample("gate", lambda sample: sample["counts"] > 8500)
    button(page, "Accept reference…").click()
    expect(dialog).to_contain_text("The encoder is moving")
    with page.expect_request("**/commands") as sent:
        button(dialog, "Accept").click()
    assert "position" not in sent.value.post_data_json
    expect(outcome).to_contain_text("Accept: done")

    page.get_by_label("New position").fill("100")
    button(page, "Preset…").click()
    expect(outcome).to_contain_text(re.compile("Refused.*use force"))
    page.get_by_label("(force)").check()
    button(page, "Preset…").click()
    button(dialog, "Preset").click()
    expect(outcome).to_contain_text("Preset: done")


def test_arming_a_watchdog_and_restoring_defaults_under_it_each_need_a_tick(page, plant):
    _, gateway = plant
    dialog, outcome = commission(page, gateway)
    page.get_by_label("New watchdog_ms").fill("60 000 ms")
    for ask, verb in [("Write changes…", "Write"), ("Restore defaults…", "Restore defaults")]:
        button(page, ask).click()
        expect(dialog.locator(".notice.warning").first).to_contain_text(re.compile("(?=.*watchdog_ms).*needs force"))
        expect(dialog).not_to_have_class("opening")
        expect(button(dialog, verb)).to_be_disabled()
        dialog.get_by_label("Force this change").check()
        button(dialog, verb).click()
        expect(outcome).to_contain_text(f"{verb}: done")
    expect(outcome.get_by_role("row", name="Position")).to_be_visible()
