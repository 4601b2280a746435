"""Every stored sample and event reaches Mosquitto at least once."""

import random
import signal
import time

import paho.mqtt.client as paho
import pytest

from plant import LOSSLESS, encoders, output, stored, wait_for_all, wait_for_problem
from rig import wait_for

ROOT = "encgate/test"
HISTORY = '[history]\nflush = "200ms"\n'


def wait_for_backlog(gateway, where):
    gateway.wait_for(lambda: (size := output(gateway)["backlog"]) is not None and where(size), "the backlog")


def test_no_stored_sample_is_missing_after_twenty_kills_and_restarts(
    start_mosquitto, start_sim, start_gateway, subscribe
):
    broker, sim = start_mosquitto(LOSSLESS), start_sim("--sfa", "3", "--speed", "1000")
    seen = subscribe(broker.port, f"{ROOT}/#", session="historian")
    gateway = start_gateway(f'[mqtt]\nurl = "{broker.url}"\n{HISTORY}{encoders(sim, interval="20ms")}')
    chance = random.Random(20)
    for _ in range(20):
        # Each of the two goes down and comes back, in any interleaving.
        steps = [[gateway.kill, gateway.start], [broker.stop, broker.start]]
        while steps := [rest for rest in steps if rest]:
            time.sleep(chance.uniform(0, 0.6))
            chance.choice(steps).pop(0)()
    gateway.wait_for_sample("e1")
    wait_for(lambda: output(gateway)["online"])
    wait_for_backlog(gateway, lambda size: size == 0)
    wanted = stored(gateway)
    assert len({run for _, run, _ in wanted}) >= 10
    wait_for_all(seen, wanted)
    assert seen.on(f"{ROOT}/+/backfill")
    events = {(event["run"], event["id"]) for event in gateway.sql("SELECT run, id FROM events")}
    wait_for(lambda: events <= {(m.json["run"], m.json["id"]) for m in seen.on(f"{ROOT}/event")}, "every event")


@pytest.mark.parametrize(
    ("version", "limit", "qos"),
    [("5", "max_packet_size", 1), ("5", "message_size_limit", 1), ("3.1.1", "max_packet_size", 1), ("5", None, 0)],
)
def test_a_backlog_drains_within_the_brokers_size_limit(
    start_mosquitto, start_sim, start_gateway, subscribe, version, limit, qos
):
    broker, sim = (
        start_mosquitto(LOSSLESS + (f"{limit} 3000" if limit else "")),
        start_sim("--sfa", "2", "--speed", "999"),
    )
    table = f'[mqtt]\nurl = "{broker.url}"\nversion = "{version}"\nqos = {qos}\n'
    seen = subscribe(broker.port, f"{ROOT}/#")
    # The gateway alone loses the broker, since a subscriber that is away gets nothing at QoS 0.
    away = table.replace(broker.url, start_mosquitto(start=False).url)
    gateway = start_gateway(away + HISTORY + encoders(sim, interval="5ms"))
    wait_for_backlog(gateway, lambda size: size > 1000)
    gateway.stop()
    gateway.configure(table + HISTORY + encoders(sim))
    gateway.start()
    wait_for_all(seen, stored(gateway))
    assert max(len(m.payload) for m in seen.on(f"{ROOT}/+/backfill")) in range(1000, 3000 if limit else 65537)
    assert (broker.log.count(" as encgate-test (") == 1) == (version == "5")


@pytest.fixture
def rules(tmp_path):
    path = tmp_path / "rules"
    path.write_text(f"topic read #\ntopic write {ROOT}/status\ntopic write {ROOT}/event\ntopic write {ROOT}/e1/#\n")
    return path


def allow_everything(broker, rules):
    rules.write_text("topic readwrite #\n")
    broker.popen.send_signal(signal.SIGHUP)
    broker.wait_for_log("Reloading config")


def test_a_denied_topic_is_reported_holds_up_no_other_and_follows_once_allowed(
    start_mosquitto, start_sim, start_gateway, subscribe, rules
):
    broker, sim = start_mosquitto(f"{LOSSLESS}acl_file {rules}"), start_sim("--sfa", "2", "--speed", "1000")
    seen = subscribe(broker.port, f"{ROOT}/#", version=paho.MQTTv5, session="historian")
    # The broker is not restarted: with access rules, it would then keep nothing for a subscriber that is not back yet.
    away = start_mosquitto(start=False)
    gateway = start_gateway(f'[mqtt]\nurl = "{away.url}"\n{HISTORY}{encoders(sim, interval="5ms")}')
    wait_for_backlog(gateway, lambda size: size > 1200)
    gateway.stop()
    gateway.configure(f'[mqtt]\nurl = "{broker.url}"\n{HISTORY}{encoders(sim, interval="5ms")}')
    gateway.start()
    wait_for_problem(gateway, f"{ROOT}/e2/")
    gateway.wait_for_log("not authorised by its access rules")
    assert output(gateway)["blocked_by"] == "broker"
    wanted = stored(gateway)
    wait_for_all(seen, {name for name in wanted if name[0] == "e1"})
    wait_for_backlog(gateway, lambda size: size > 500)
    assert not seen.on(f"{ROOT}/e2/#")
    allow_everything(broker, rules)
    wait_for_all(seen, stored(gateway))
    seen.wait_for(f"{ROOT}/e2/status", lambda m: m.json["online"])
    wait_for_backlog(gateway, lambda size: size == 0)
    assert broker.log.count(" as encgate-test (") == 1


def test_resend_mends_what_a_broker_acknowledged_and_discarded_in_version_3(
    start_mosquitto, start_sim, start_gateway, subscribe, rules
):
    broker, sim = start_mosquitto(f"{LOSSLESS}acl_file {rules}"), start_sim("--sfa", "2", "--speed", "1000")
    seen = subscribe(broker.port, f"{ROOT}/#")
    gateway = start_gateway(f'[mqtt]\nurl = "{broker.url}"\nversion = "3.1.1"\n{HISTORY}{encoders(sim)}')
    discarded = wait_for(lambda: len(names := {n for n in stored(gateway) if n[0] == "e2"}) > 20 and names)
    wait_for_backlog(gateway, lambda size: size == 0)
    assert (output(gateway)["problem"], seen.on(f"{ROOT}/e2/#")) == (None, [])
    allow_everything(broker, rules)
    gateway.cli("resend", "--from", "10m")
    wait_for_all(seen, discarded)
