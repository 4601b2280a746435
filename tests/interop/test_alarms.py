"""The alarm list, and acknowledging by every way in."""

import json
import re

import pytest
from asyncua import ua
from playwright.sync_api import expect

from page_rig import USERS, button, is_cut_off, log_in, sfa
from rig import request
from ua_rig import Plant, asynchronous

# 8192 counts are 200 mm.
LIMIT = "limits = { high = 300 }"
INSIDE = 8192
BEYOND = 16384


def rows(gateway):
    alarms = gateway.get("/api/v1/alarms")
    return sorted((row["encoder"], row["code"], row["active"], row["acknowledged"], row["count"]) for row in alarms)


def wait_for_rows(gateway, *wanted):
    gateway.wait_for(lambda: rows(gateway) == list(wanted), f"the alarms {wanted}")


def move(sim, gateway, device, name, counts):
    sim.do(f"move {device} {counts}")
    gateway.wait_for_sample(name, lambda sample: sample["counts"] == counts)


def audits(gateway):
    found = gateway.sql("SELECT data FROM events WHERE code = 'acknowledge' ORDER BY ts_us")
    return [json.loads(row["data"]) for row in found]


def test_the_list_and_its_acknowledgements_outlast_restarts_crashes_and_reloads(start_sim, start_gateway):
    sim = start_sim("--sfa", "2", "--position", str(INSIDE))
    ram = sfa("ram", sim.modbus[0], LIMIT)
    gate = sfa("gate", sim.modbus[1], LIMIT)
    gateway = start_gateway(ram + gate)
    assert gateway.cli("alarms").stdout == "no alarms\n"
    for counts in [BEYOND, INSIDE] * 3:
        move(sim, gateway, "sfa1", "ram", counts)
    move(sim, gateway, "sfa2", "gate", BEYOND)
    assert gateway.cli("ack", "gate", "High-Limit", "--note", "known").stdout == "gate: acknowledged high_limit\n"
    listed = gateway.get("/api/v1/alarms")
    assert rows(gateway) == [("gate", "high_limit", True, True, 1), ("ram", "high_limit", False, False, 3)]
    assert (listed[1]["by"], listed[1]["note"], listed[1]["message"]) == ("admin", "known", "400 mm is above 300")
    assert listed[0]["first"] < listed[0]["last"] < listed[1]["first"]
    assert json.loads(gateway.cli("alarms", "--format", "json").stdout) == listed
    assert "alarms: 1 raised, 1 to acknowledge" in gateway.cli("status").stdout
    assert re.search(r"^encgate_alarms_unacknowledged 1\b", request(f"{gateway.url}/metrics").text, re.MULTILINE)
    assert [(audit["via"], audit["note"], audit["new"]) for audit in audits(gateway)] == [
        ("cli", "known", ["high_limit"])
    ]

    for end in (gateway.kill, gateway.stop):
        end()
        gateway.start()
        gateway.wait_for_sample("gate")
        gateway.wait_for_sample("ram")
        assert gateway.get("/api/v1/alarms") == listed
    gate += 'interval = "50ms"\n'
    gateway.configure(ram + gate)
    gateway.cli("reload")
    gateway.wait_for_sample("gate")
    assert gateway.get("/api/v1/alarms") == listed

    # A new connection that fails has not seen the alarm clear.
    sim.do("power sfa2 off")
    gateway.configure(ram + gate.replace("50ms", "60ms"))
    gateway.cli("reload")
    cleared_ram = ("ram", "high_limit", False, False, 3)
    wait_for_rows(gateway, ("gate", "high_limit", True, True, 1), ("gate", "offline", True, False, 1), cleared_ram)
    assert gateway.send_command("gate", {"command": "acknowledge"}).json["new"] == ["offline"]

    gateway.kill()
    sim.do("power sfa2 on")
    sim.do(f"move sfa2 {INSIDE}")
    gateway.start()
    wait_for_rows(gateway, cleared_ram)
    move(sim, gateway, "sfa2", "gate", BEYOND)
    assert rows(gateway) == [("gate", "high_limit", True, False, 1), cleared_ram]

    gateway.configure(gate + "enabled = false\n")
    gateway.cli("reload")
    assert rows(gateway) == [("gate", "high_limit", False, False, 1)]
    assert gateway.cli("ack", "--all").stdout == "gate: acknowledged high_limit\n"
    assert rows(gateway) == []


def test_a_restart_undoes_no_acknowledgement_of_an_alarm_with_a_delay(start_sim, start_gateway):
    sim = start_sim("--sfa", "2", "--position", str(BEYOND))
    sim.do(f"move sfa2 {INSIDE}")
    limits = 'limits = { high = 250, for = "300ms" }\n'
    axis = f'[[axis]]\nname = "gate"\nfrom = ["left", "right"]\nskew = {{ max = 15, for = "300ms" }}\n{limits}'
    gateway = start_gateway(sfa("left", sim.modbus[0], limits) + sfa("right", sim.modbus[1]) + axis)
    alarms = [("gate", "high_limit"), ("gate", "skew"), ("left", "high_limit")]
    wait_for_rows(gateway, *((*alarm, True, False, 1) for alarm in alarms))
    gateway.cli("ack", "--all")
    gateway.stop()
    gateway.start()
    gateway.wait_for_sample("gate", lambda sample: len(sample["alarms"]) == 2)
    assert rows(gateway) == [(*alarm, True, True, 1) for alarm in alarms]


def test_hundreds_of_acknowledgements_at_once_are_each_audited_and_outlast_a_crash(start_sim, start_gateway):
    sim = start_sim("--sfa", "1", "--position", str(BEYOND))
    names = [f"a{number:03}" for number in range(500)]
    axes = "".join(f'[[axis]]\nname = "{name}"\nfrom = ["wire"]\n{LIMIT}\n' for name in names)
    gateway = start_gateway(sfa("wire", sim.modbus[0], 'interval = "1s"') + axes)
    wait_for_rows(gateway, *((name, "high_limit", True, False, 1) for name in names))
    assert gateway.cli("ack", "--all").stdout.splitlines() == [f"{name}: acknowledged high_limit" for name in names]
    gateway.wait_for(lambda: len(audits(gateway)) == len(names), "the audits")
    gateway.kill()
    gateway.start()
    gateway.wait_for_sample(names[-1])
    assert rows(gateway) == [(name, "high_limit", True, True, 1) for name in names]


def test_acknowledging_by_mqtt_acts_once_for_an_id_and_http_needs_an_operator(
    start_sim, start_gateway, mosquitto, subscribe
):
    sim = start_sim("--sfa", "1", "--position", str(BEYOND))
    subscriber = subscribe(mosquitto.port)
    gateway = start_gateway(f'[mqtt]\nurl = "{mosquitto.url}"\ncommands = true\n' + sfa("ram", sim.modbus[0], LIMIT))
    subscriber.wait_for("encgate/test/ram/sample")
    command = {"id": "1", "command": "acknowledge", "alarm": "high_limit", "note": "seen"}
    assert request(f"{gateway.url}/api/v1/encoders/ram/commands", command).status == 401
    for wrong, cause in [
        ({"alarm": "hihg_limit"}, 'did you mean "high_limit"'),
        ({"note": "x" * 501}, "at most 500 characters"),
        ({"command": "save"}, "no alarm and no note"),
    ]:
        assert cause in gateway.send_command("ram", {**command, **wrong}).json["error"]
    assert rows(gateway) == [("ram", "high_limit", True, False, 1)]

    subscriber.publish("encgate/test/ram/command", command)
    assert subscriber.wait_for("encgate/test/ram/reply").json == {"id": "1", "ok": True, "new": ["high_limit"]}
    move(sim, gateway, "sfa1", "ram", INSIDE)
    move(sim, gateway, "sfa1", "ram", BEYOND)
    assert gateway.send_command("ram", command).json["ok"]
    assert rows(gateway) == [("ram", "high_limit", True, False, 1)]
    assert [(audit["via"], audit["outcome"]) for audit in audits(gateway)[-2:]] == [
        ("mqtt", "ok"),
        ("http", "repeated"),
    ]


@asynchronous
async def test_acknowledging_by_opc_ua(start_sim, start_gateway):
    plant = Plant(start_sim, start_gateway, "limits = { high = 100 }")
    scada = plant.trusted()
    async with await plant.secure_client(scada, "vera") as client:
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await client.get_node("ns=2;s=gate").call_method("2:Acknowledge", "")
    async with await plant.secure_client(scada, "olga") as client:
        gate = client.get_node("ns=2;s=gate")
        arguments = await (await gate.get_child(["2:Acknowledge", "0:InputArguments"])).read_value()
        assert [argument.Name for argument in arguments] == ["alarm"]
        for wrong in ("nothing", 5):
            with pytest.raises(ua.uaerrors.BadInvalidArgument):
                await gate.call_method("2:Acknowledge", wrong)
        await gate.call_method("2:Acknowledge", "offline")
        assert rows(plant.gateway) == [("gate", "high_limit", True, False, 1)]
        await gate.call_method("2:Acknowledge", "")
    assert [row["by"] for row in plant.gateway.get("/api/v1/alarms")] == ["olga"]


def test_the_page_counts_lists_links_and_acknowledges(phone, start_sim, start_gateway):
    sim = start_sim("--sfa", "2", "--position", str(BEYOND))
    gateway = start_gateway(USERS + sfa("ram", sim.modbus[0], LIMIT) + sfa("gate", sim.modbus[1], LIMIT))
    gateway.wait_for_sample("gate")
    gateway.wait_for_sample("ram")
    move(sim, gateway, "sfa1", "ram", INSIDE)
    phone.goto(f"{gateway.url}/#/events")
    count = phone.locator("#alarm-count")
    expect(count).to_have_text("2")
    count.tap()
    listed = phone.locator(".alarm-list tbody tr")
    expect(listed).to_have_text([re.compile("Raised.*gate.*400 mm is above 300"), re.compile("Cleared.*ram")])
    assert not is_cut_off(phone.locator(".alarm-list td, .top nav"))

    listed.get_by_role("link", name="ram").tap()
    expect(phone).to_have_url(re.compile(r"#/encoder/ram\?span=60&to=20"))
    expect(phone.locator("h1")).to_have_text("ram")
    expect(count).to_have_text("2")
    phone.go_back()
    expect(listed).to_have_count(2)

    log_in(phone, "bob", "looking")
    button(phone, "Acknowledge all").tap()
    expect(phone.get_by_role("main")).to_contain_text("Not acknowledged")
    button(phone, "Log out bob").tap()
    log_in(phone, "ann", "sésame")
    phone.get_by_label("Note").fill("<b>seen</b>")
    button(phone, "Acknowledge all").tap()
    expect(listed).to_have_text([re.compile("gate.*by ann<b>seen</b>")])
    expect(count).to_have_attribute("title", "0 to acknowledge, 1 raised")

    move(sim, gateway, "sfa1", "ram", BEYOND)
    button(phone, "Acknowledge high_limit of ram").tap()
    wait_for_rows(gateway, ("gate", "high_limit", True, True, 1), ("ram", "high_limit", True, True, 1))
