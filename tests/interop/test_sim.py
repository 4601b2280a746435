"""The simulator against Modbus and CAN clients that nobody here wrote."""

import re
import struct

import can
import pytest
from pymodbus.client import ModbusTcpClient

from rig import HOST, run, wait_for


def show(sim, device):
    return dict(pair.split("=") for pair in sim.do(f"show {device}").split()[1:])


def mbpoll(sim, table, register, *values, status=0):
    """mbpoll numbers registers from 1, as the manual does. `-B` puts the high word first."""
    port = sim.modbus[0].rpartition(":")[2]
    options = ("-p", port, "-a", "0", "-o", "10", "-1", "-B", "-t", table, "-r", str(register))
    done = run("mbpoll", *options, HOST, *map(str, values), status=status)
    return [int(value) for value in re.findall(r"^\[\d+\]:\s+(-?\d+)", done.stdout, re.MULTILINE)], done.stderr


def test_mbpoll_reads_writes_presets_and_saves(start_sim):
    sim = start_sim("--sfa", "1", "--position", "12272")
    assert mbpoll(sim, "3:int", 1)[0] == [12272]
    mbpoll(sim, "4:int", 101, 2048, 8388608, 50, 0, 3)
    assert mbpoll(sim, "4:int", 95)[0] == [3068 + 50]
    for control in (1 << 11, 0, 1 << 9, 0):
        mbpoll(sim, "4", 112, control)
    mbpoll(sim, "4:int", 105, 60)
    sim.do("power sfa1 cycle")
    assert [mbpoll(sim, "4:int", register)[0] for register in (95, 101, 105, 127)] == [[50], [2048], [50], [3068]]
    assert "Illegal data address" in mbpoll(sim, "4", 90, status=1)[1]


def test_pymodbus_reads_writes_presets_and_saves(start_sim, tmp_path):
    def connect(sim):
        return ModbusTcpClient(HOST, port=int(sim.modbus[0].rpartition(":")[2]), timeout=30, retries=0)

    def pairs(response):
        return [high << 16 | low for high, low in zip(response.registers[::2], response.registers[1::2], strict=True)]

    arguments = ("--sfa", "1", "--position", "1000", "--state-dir", tmp_path / "state")
    sim = start_sim(*arguments)
    with connect(sim) as client:
        assert pairs(client.read_input_registers(0, count=6, device_id=0)) == [1000, 0, 2]
        assert not client.write_registers(104, [0, 50], device_id=0).isError()
        for control in (1 << 11, 0, 1 << 9, 0):
            assert client.write_register(111, control, device_id=0).registers == [control]
        client.write_registers(100, [0, 9000], device_id=0)
        assert pairs(client.read_holding_registers(120, count=8, device_id=0)) == [0x1000, 0, 1, 1000]
        assert client.read_holding_registers(82, count=1, device_id=0).exception_code == 2
        assert client.read_coils(0, count=1, device_id=0).exception_code == 1
    assert sim.stop() == 0

    sim = start_sim(*arguments)
    sim.do("move sfa1 1001")
    with connect(sim) as client:
        assert pairs(client.read_input_registers(0, count=2, device_id=255)) == [51]


def open_bus(sim, **options):
    channel = sim.can.replace("slcan+tcp", "socket")
    return can.Bus(interface="slcan", channel=channel, bitrate=500_000, sleep_after_open=0, **options)


def send(bus, frame):
    identifier, data = frame.split("#")
    bus.send(can.Message(arbitration_id=int(identifier, 16), data=bytes.fromhex(data), is_extended_id=False))


def receive(bus):
    frame = bus.recv(30)
    assert frame, "no frame came"
    return f"{frame.arbitration_id:03X}#{frame.data.hex().upper()}"


def exchange(bus, frame):
    send(bus, frame)
    return receive(bus)


def test_python_can_runs_the_manuals_session_while_another_client_listens(start_sim):
    sim = start_sim("--hm58", "1", "--position", "16909060")
    session = [
        ("40E#004B03010100", "40B#00CB00"),
        ("40C#000E230103", "40B#008E04030201"),
        ("40C#8000102301134433", "40B#80C000"),
        ("40C#80812211", "40B#80C100", "40B#009000"),
        ("40C#0016230101", "40B#009600"),
        ("40E#004C030101", "40B#00CC00"),
    ]
    with open_bus(sim, listen_only=True) as listener, open_bus(sim) as master:
        wait_for(lambda: send(master, "7EF#") or listener.recv(0.5), "the listener to hear the bus")
        for request, *responses in session:
            send(master, request)
            assert [receive(master) for _ in responses] == responses
        overheard = (frame for frame in iter(lambda: receive(listener), None) if frame != "7EF#")
        assert all(frame == next(overheard) for frames in session for frame in frames)
    sim.do("power node1 cycle")
    assert show(sim, "node1")["position"] == str(0x11223344)


def test_python_can_gets_cyclic_data_with_velocity(start_sim):
    sim = start_sim("--hs58", "5", "--speed", "-2000000")
    with open_bus(sim) as bus:
        assert exchange(bus, "42E#004B03016100") == "42B#00CB00"
        assert exchange(bus, "42C#001023016701") == "42B#009000"
        assert exchange(bus, "42C#00100504091400") == "42B#009000"
        frames = [receive(bus).split("#") for _ in range(20)]
    assert {identifier for identifier, _ in frames} == {"345"}
    readings = [struct.unpack("<Ii", bytes.fromhex(data)) for _, data in frames]
    assert len({position for position, _ in readings}) > 10
    assert all(position < 262144 and velocity == -2_000_000 for position, velocity in readings)


@pytest.mark.timeout(600)
def test_on_socketcan_it_checks_its_address_answers_and_survives_link_down_and_bus_off(start_guest):
    guest = start_guest("""
        await() { for _ in $(seq 600); do [ "$(grep -c "$1" $2)" -ge ${3:-1} ] && return; sleep 0.1; done; exit 1; }
        # Returns once candump listens, since a node accepts a master's allocation only once.
        record() {
            candump -L vcan0 >$1 &
            until grep -qs 7EF# $1; do cansend vcan0 7EF#; sleep 0.1; done
        }
        record bus
        encgate sim --hm58 1 --can socketcan://vcan0 --position 258 >sim 2>&1 &
        await ^ready sim
        cansend vcan0 40E#004B03010100
        await 40B#00CB00 bus
        cansend vcan0 40C#000E230103
        await 40B#008E02010000 bus

        encgate sim --hs58 1 --can socketcan://vcan0; echo "same node: $?"
        encgate sim --hs58 1 --can socketcan://can9; echo "no interface: $?"

        checks=$(grep -c 40F#00 bus)
        cansend vcan0 20000040#0000000000000000
        await 40F#00 bus $((checks + 2))

        ip link set vcan0 down
        encgate sim --hs58 2 --can socketcan://vcan0; echo "link down: $?"
        ip link set vcan0 up
        record again
        for _ in $(seq 100); do cansend vcan0 40E#004B03010100; sleep 0.3; grep -q 40B# again && break; done
        await 40B#00CB00 again
        cansend vcan0 40C#000E030104
        await 40B#008E01 again
        cat sim
    """)
    assert guest.finish() == 0
    for line in ("node1 lika-hm58 socketcan://vcan0", "is already node 1", "cannot use the CAN interface can9"):
        assert line in guest.log
    assert all(f"{case}: 1" in guest.log for case in ("same node", "no interface", "link down"))
