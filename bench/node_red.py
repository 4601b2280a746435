"""Node-RED as a subject, at its cheapest: no editor, no command queue, and one function node for all encoders."""

import json
import shutil
import subprocess
from pathlib import Path

from harness import CACHE, HERE, BenchError, Row
from modbus import Case

PROGRAM = CACHE / "node/node_modules/.bin/node-red"
NODES = CACHE / "node-red-modbus"


def install() -> None:
    """Puts the Modbus nodes into the cache. Node-RED itself is one of the interop tests' peers."""
    if not PROGRAM.exists():
        raise BenchError("Node-RED is not installed: run tests/interop/install")
    lock = (HERE / "node-red/package-lock.json").read_text()
    stamp = NODES / ".installed"
    if stamp.exists() and stamp.read_text() == lock:
        return
    NODES.mkdir(exist_ok=True)
    for name in ("package.json", "package-lock.json"):
        shutil.copy(HERE / "node-red" / name, NODES)
    done = subprocess.run(["npm", "ci", "--ignore-scripts"], cwd=NODES, capture_output=True, text=True, check=False)
    if done.returncode:
        raise BenchError(f"npm could not install the Modbus nodes:\n{done.stderr}")
    stamp.write_text(lock)


# The baseline's sample, from registers 94 to 131.
SAMPLE = """
const words = msg.payload, encoder = msg.topic;
const value = (address) => words[address - 94] * 65536 + words[address - 93];
const seq = (context.get(encoder) || 0) + 1, scale = 200 / value(100);
context.set(encoder, seq);
return {
    topic: `encgate/bench/${encoder}/sample`,
    payload: JSON.stringify({
        gateway: "bench", encoder, run: 4417290351, seq, ts: new Date().toISOString(), position: value(94) * scale,
        velocity: (value(96) | 0) * scale, unit: "mm", counts: value(94), quality: "good", alarms: [],
    }),
};
"""


def flow(case: Case) -> list[Row]:
    nodes: list[Row] = [
        {"id": "tab", "type": "tab"},
        {"id": "broker", "type": "mqtt-broker", "broker": "127.0.0.1", "port": case.mqtt_port, "protocolVersion": 4},
        {"id": "sample", "z": "tab", "type": "function", "func": SAMPLE, "outputs": 1, "wires": [["out"]]},
        {"id": "out", "z": "tab", "type": "mqtt out", "broker": "broker", "qos": "1", "wires": []},
    ]
    client = {"type": "modbus-client", "clienttype": "tcp", "tcpType": "DEFAULT", "tcpHost": "127.0.0.1", "unit_id": 1}
    client |= {"bufferCommands": False, "commandDelay": 1, "clientTimeout": 1000, "parallelUnitIdsAllowed": True}
    client |= {"reconnectOnTimeout": True, "reconnectTimeout": 2000}
    read = {"z": "tab", "type": "modbus-read", "dataType": "HoldingRegister", "adr": "94", "quantity": "38"}
    every = {"rate": str(case.ms), "rateUnit": "ms", "wires": [["sample"], []]}
    for i in range(case.devices):
        nodes.append({"id": f"client{i}", "tcpPort": case.first_port + i, **client})
        nodes.append({"id": f"read{i}", "topic": f"e{i}", "server": f"client{i}", **read, **every})
    return nodes


def subject(case: Case) -> list[str]:
    install()
    folder: Path = case.folder / "node-red"
    folder.mkdir()
    (folder / "node_modules").symlink_to(NODES / "node_modules")
    shutil.copy(NODES / "package.json", folder)
    (folder / "flows.json").write_text(json.dumps(flow(case)))
    settings = {
        "httpAdminRoot": False,
        "httpNodeRoot": False,
        "uiHost": "127.0.0.1",
        "uiPort": case.spare_ports.http,
        "flowFile": "flows.json",
        "credentialSecret": False,
        "logging": {"console": {"level": "warn"}},
    }
    (folder / "settings.js").write_text(f"module.exports = {json.dumps(settings)};\n")
    return [str(PROGRAM), "--no-telemetry", "--userDir", str(folder), "--settings", str(folder / "settings.js")]
