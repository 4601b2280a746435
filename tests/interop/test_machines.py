"""The weir gate and the press of docs/machines.md, as that page has them, on every output."""

import asyncio
import itertools
import json
import re
from concurrent.futures import ThreadPoolExecutor

import paho.mqtt.client as paho
import pytest
from asyncua import ua
from asyncua.client.client import Client
from playwright.sync_api import expect

from page_rig import card, sfa
from rig import HOST, PROJECT, TIMEOUT, free_port, request, run
from sparkplug_host import Host, table

MANUAL = (PROJECT / "docs/machines.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", MANUAL, re.MULTILINE | re.DOTALL)


@pytest.fixture
def plant(start_sim, start_gateway, mosquitto, subscribe):
    """The simulator, the gateway, a subscriber, a Sparkplug host and the OPC UA server's URL."""
    sim = start_sim(*blocks("sh")[0].split()[2:])
    toml = "\n".join(blocks("toml")).replace('id = "plant"', 'id = "test"')
    toml = re.sub(r'"127.0.0.1:502(\d)"', lambda found: f'"{sim.modbus[int(found[1])]}"\ntimeout = "10s"', toml)
    opcua = f"{HOST}:{free_port()}"
    toml += f'[mqtt]\nurl = "{mosquitto.url}"\nvalues = true\n[opcua]\nlisten = "{opcua}"\n'
    toml += '[sparkplug]\ngroup = "plant"\nquality_codes = "sparkplug"\n[history]\nflush = "200ms"\n'
    subscriber = subscribe(mosquitto.port, version=paho.MQTTv5)
    gateway = start_gateway(toml, start=False)
    (gateway.folder / "gate1.csv").write_text(blocks("csv")[0])
    gateway.start()
    return sim, gateway, subscriber, Host(subscriber), f"opc.tcp://{opcua}"


def read_nodes(url, *names):
    """Each node's value, or the name of its bad status."""

    async def read():
        async with Client(url, timeout=TIMEOUT) as client:
            values = await client.read_attributes([client.get_node(ua.NodeId(name, 2)) for name in names])
            return [value.Value.Value if value.StatusCode.is_good() else value.StatusCode.name for value in values]

    # Playwright has an event loop of its own on this thread.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(asyncio.run, read()).result()


def counters(gateway, name="ram"):
    return gateway.get(f"/api/v1/encoders/{name}")["counters"]


def test_the_weir_gate(plant, page):
    sim, gateway, subscriber, host, opcua = plant
    checked = gateway.cli("check").stdout
    assert all(line in checked for line in blocks("text")[0].splitlines())
    assert gateway.wait_for_sample("gate1")["counts"] is None
    page.goto(f"{gateway.url}/#/encoder/gate1")

    steps = re.findall(r"^\| `(move .*?)` \| (\S+) \| `(\w+)` \| ?`?(\w*)`? \|", MANUAL, re.MULTILINE)
    assert len(steps) == 7
    for command, position, state, alarm in steps:
        sim.do(command)
        expected = (float(position), state, [alarm] if alarm else [], "good")
        gateway.wait_for_sample(
            "gate1", lambda s, e=expected: (s["position"], s["state"], s["alarms"], s["quality"]) == e
        )
        if state == "open":
            gateway.wait_for_sample("gate1-percent", lambda sample: sample["position"] == 100)
            assert re.search(r"^gate1 +open +470\.0+ ", gateway.cli("status").stdout, re.MULTILINE)
            assert read_nodes(opcua, "gate1.Position", "gate1.State", "g1-left.State") == [
                470,
                "open",
                "BadNodeIdUnknown",
            ]
        if alarm == "skew":
            assert 'encgate_skew{encoder="gate1",unit="mm"} 50.0' in request(f"{gateway.url}/metrics").text
            expect(page.get_by_role("region", name="Sources")).to_contain_text("50.00 mm of 15 allowed")
    page.goto(f"{gateway.url}/#/")
    expect(card(page, "gate1")).to_contain_text("closed")

    sim.do("power sfa2 off")
    gateway.wait_for_sample("gate1-percent", lambda sample: sample["quality"] == "bad")
    assert gateway.get("/api/v1/encoders/gate1-percent")["problem"].startswith("gate1: g1-right: ")
    assert "is an axis" in gateway.send_command("gate1", {"command": "preset", "position": 0}).json["error"]
    assert "is an axis" in gateway.cli("param", "get", "gate1", status=2).stderr
    assert gateway.stop() == 0

    states = [row["state"] for row in gateway.sql("SELECT state FROM states WHERE encoder = 'gate1' ORDER BY ts_us")]
    assert states[:5] + states[-3:] == ["closed", "moving", "open", "moving", "stopped", "moving", "closed", None]
    assert gateway.sql(
        "SELECT DISTINCT alarms FROM samples WHERE encoder = 'gate1' AND position = 188.8875 AND alarms != '[]'"
    ) == [{"alarms": '["skew"]'}]
    stored = json.loads(gateway.cli("history", "gate1", "--format", "json").stdout)
    published = [message.json for message in subscriber.on("encgate/test/gate1/sample")]
    assert len(published) > 20 and all(sample in stored for sample in published)
    assert {b"closed", b"moving", b"open", b""} <= {m.payload for m in subscriber.on("encgate/test/gate1/state")}
    assert host.wait_for("DBIRTH", "gate1")["State"].value in ("closed", "moving")
    host.wait_for("DDATA", "gate1", lambda data: data.has("State") and data["State"].value == "open")


def test_the_press(plant, page, mosquitto, subscribe):
    sim, gateway, subscriber, host, opcua = plant

    def move(command):
        sim.do(command)
        gateway.wait_for_sample("ram", lambda sample: sample["counts"] == int(command.split()[2]))

    gateway.wait_for_sample("ram")
    up, down = re.findall(r"`(move sfa3 .*?)`", MANUAL)
    move(down)
    assert gateway.send_command("ram", {"command": "reset_service"}).json["old"]["distance"] == 200
    gateway.config.write_text(gateway.config.read_text().replace("2_000_000", "20"))
    (gateway.folder / "gate1.csv").write_text("100,7\n4100,470\n")
    gateway.cli("reload")
    gateway.wait_for_sample("gate1", lambda sample: sample["position"] == 7)
    assert counters(gateway, "gate1")["distance"] == 0
    for _ in range(20):
        move(up)
        move(down)
    assert gateway.wait_for_sample("ram", lambda sample: sample["alarms"] == ["service_due"])["quality"] == "good"
    counted = counters(gateway)
    assert (counted["distance"], counted["cycles"], counted["since_service"]["distance"]) == (16200, 20, 16000)
    assert counted["rise_s"] > 0 and counted["fall_s"] > 0

    assert re.search(
        r"^ram +16200 +mm +\S+ +20 .* 16000 +20 +100% ", gateway.cli("counters", "ram").stdout, re.MULTILINE
    )
    assert 'encgate_cycles_total{encoder="ram"} 20' in request(f"{gateway.url}/metrics").text
    assert read_nodes(opcua, "ram.Distance", "ram.Cycles", "gate1.Cycles") == [16200, 20, "BadNodeIdUnknown"]
    host.wait_for("DDATA", "ram", lambda data: data.has("Cycles") and data["Distance"].value == 16200)
    subscriber.wait_for("encgate/test/ram/counters", lambda message: message.json["distance"] == 16200)
    assert subscribe(mosquitto.port).wait_for("encgate/test/ram/counters").retain
    assert not subscriber.on("encgate/test/gate1/counters")

    gateway.wait_for(lambda: sum(row["cycles"] for row in gateway.sql(blocks("sql")[0])) == 20, "the cycles")
    page.goto(f"{gateway.url}/#/encoder/ram")
    expect(page.get_by_role("region", name="Counters")).to_contain_text("100% of 20 cycles")
    expect(page.get_by_role("region", name="Stroke times").get_by_role("img")).to_have_count(2)

    def stored_distance():
        query = "SELECT record ->> '$.counters.distance' FROM counters WHERE name = 'ram'"
        return run("sqlite3", "-readonly", "-cmd", ".timeout 10000", gateway.data_dir / "state.db", query).stdout

    gateway.wait_for(lambda: float(stored_distance()) == 16200, "the counters to be stored")
    # Each row is rounded, and the strokes may lie in two minutes or hours.
    minutes = "SELECT round(sum(distance), 6) AS distance FROM usage WHERE encoder = 'ram' AND span_s = 60"
    gateway.wait_for(lambda: gateway.sql(minutes) == [{"distance": 16200}], "the distance of the minutes")
    gateway.kill()
    gateway.start()
    gateway.wait_for_sample("ram", lambda sample: sample["alarms"] == ["service_due"])
    assert counters(gateway) == counted
    hours = json.loads(gateway.cli("history", "ram", "--from", "1d", "--every", "1h", "--format", "json").stdout)
    totals = [round(sum(hour[field] for hour in hours), 6) for field in ("travel", "distance", "cycles")]
    assert totals == [200, 16200, 20]

    assert request(f"{gateway.url}/api/v1/encoders/ram/commands", {"command": "reset_service"}).status == 401
    assert gateway.cli("counters", "reset", "ram").stdout == "ram: serviced after 16000 mm and 20 cycles\n"
    gateway.wait_for_sample("ram", lambda sample: sample["alarms"] == [])
    assert (counters(gateway)["cycles"], counters(gateway)["since_service"]["cycles"]) == (20, 0)
    audit = gateway.get("/api/v1/events?kind=command")[-1]
    assert (audit["code"], audit["data"]["via"], audit["data"]["old"]["cycles"]) == ("reset_service", "cli", 20)
    assert audit["message"].endswith("since the last service, distance 16000.000 and cycles 20")


def test_axes_follow_reloads_and_their_sources_on_any_bus(start_sim, start_gateway):
    sim = start_sim("--sfa", "1", "--hm58", "1", "--position", "4096")
    bus = f'[[bus]]\nname = "dnet"\nurl = "{sim.can}"\nbitrate = 500000\nrole = "master"\nmac_id = 0\n'
    # As on the wire, 8192 counts are 200 mm. It sends only when it moves, and every 10 s.
    wheel = '[[encoder]]\nname = "wheel"\nmodel = "lika-hm58"\nbus = "dnet"\nnode = 1\nmode = "cos"\ninterval = "10s"\n'
    wheel += 'unit = "m"\ntravel_per_rev = 1.6\nwrap = "none"\n'
    gateway = start_gateway(bus + wheel)

    def reload(wire_keys, **axes):
        tables = "".join(f'[[axis]]\nname = "{name}"\n{keys}\n' for name, keys in axes.items())
        gateway.configure(bus + wheel + sfa("wire", sim.modbus[0], wire_keys) + tables)
        gateway.cli("reload")

    def wait_for_position(name, position):
        gateway.wait_for_sample(name, lambda sample: (sample["position"], sample["quality"]) == (position, "good"))

    both = 'from = ["wire", "wheel"]\ncombine = "sum"'
    reload("writable = true", a=both, b='from = ["a"]\nunit = "cm"')
    wait_for_position("b", 20)
    sim.do("move node1 12288")
    wait_for_position("b", 40)
    assert gateway.send_command("wire", {"command": "preset", "position": 1000}).json["ok"]
    wait_for_position("b", 130)
    assert [counters(gateway, name)["distance"] for name in "ab"] == [200, 20]

    # The two change places, and the wire gets a new connection and a new unit.
    reload('interval = "50ms"\nunit = "m"', a='from = ["b"]\nunit = "mm"', b=both)
    wait_for_position("b", 1.3)
    wait_for_position("a", 1300)
    assert [counters(gateway, name)["distance"] for name in "ab"] == [200, 0.2]

    reload("enabled = false", a='from = ["b"]\nenabled = false', b=both)
    gateway.wait_for(lambda: gateway.get("/api/v1/encoders/b")["problem"] == "wire: it is parked", "the cause")
    assert counters(gateway, "a") is None
    reload("", a=both)
    wait_for_position("a", 1300)
    assert counters(gateway, "a")["distance"] == 200
    assert [channel["name"] for channel in gateway.get("/api/v1/encoders")] == ["wheel", "wire", "a"]


def test_an_axis_tells_of_no_outage_at_a_reload_and_of_no_recovery_in_an_outage(start_sim, start_gateway):
    sim = start_sim("--sfa", "1", "--position", "4096")
    axes = '[[axis]]\nname = "a"\nfrom = ["wire"]\n[[axis]]\nname = "b"\nfrom = ["a"]\n'
    gateway = start_gateway(sfa("wire", sim.modbus[0]) + axes)
    gateway.wait_for_sample("b")

    def reconnect(interval):
        gateway.configure(sfa("wire", sim.modbus[0], f'interval = "{interval}"') + axes)
        gateway.cli("reload")

    def alarms():
        rows = gateway.get("/api/v1/alarms")
        return {(row["code"], row["active"], row["acknowledged"]) for row in rows if row["encoder"] == "b"}

    reconnect("50ms")
    gateway.wait_for_sample("b")
    assert gateway.get("/api/v1/alarms") == []
    gateway.wait_for(lambda: gateway.sql("SELECT 1 FROM samples WHERE encoder = 'b' AND quality = 'bad'"), "the gap")

    sim.do("alarm sfa1 flash_error")
    gateway.wait_for(alarms, "source_uncertain")
    gateway.cli("ack", "b")
    sim.do("power sfa1 off")
    reconnect("60ms")
    expected = {("source_uncertain", True, True), ("offline", True, False)}
    gateway.wait_for(lambda: alarms() == expected, "the outage")


def test_sparkplug_sends_the_states_that_its_host_has_missed(start_sim, start_gateway, mosquitto, subscribe):
    sim = start_sim("--sfa", "1", "--position", "12272")
    host = Host(subscribe(mosquitto.port, version=paho.MQTTv5))
    axis = '[[axis]]\nname = "ram"\nfrom = ["wire"]\nzones = { low = { below = 300 }, high = { above = 390 } }\n'
    gateway = start_gateway(table(mosquitto.url, 'primary_host = "scada"') + sfa("wire", sim.modbus[0]) + axis)
    gateway.wait_for_sample("ram")
    sim.do("move sfa1 16384")
    gateway.wait_for_sample("ram", lambda sample: sample["state"] == "high")
    sim.do("power sfa1 off")
    gateway.wait_for_sample("ram", lambda sample: sample["quality"] == "bad")
    host.say(True, 1)

    def missed():
        metrics = [metric for data in host.all("DDATA", "ram") for metric in data.metrics if metric.historical]
        metrics.sort(key=lambda metric: metric.timestamp)
        states = [(metric.value, metric.properties["Quality"]) for metric in metrics if metric.name == "State"]
        return [state for state, _ in itertools.groupby(states)]

    gateway.wait_for(lambda: missed() == [("low", 192), ("moving", 192), ("high", 192), (None, 0)], "the backlog")
