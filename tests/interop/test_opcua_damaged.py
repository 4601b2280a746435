"""OPC UA requests that the library would not survive, or would read as another request."""

import resource
import struct
from unittest.mock import patch

import pytest
from asyncua import ua
from asyncua.ua.ua_binary import nodeid_to_binary

from rig import TIMEOUT
from test_opcua_limits import START, Bare, resident_mib
from ua_rig import Plant, asynchronous

LITERAL = nodeid_to_binary(ua.NodeId(ua.Int32(ua.ObjectIds.LiteralOperand_Encoding_DefaultBinary)))
UNKNOWN_TYPE = ua.NodeId.from_string("ns=7;s=unknown")
UNKNOWN = nodeid_to_binary(UNKNOWN_TYPE)
BINARY, XML = b"\x01", b"\x02"
DATA_VALUE, DIAGNOSTIC_INFO = b"\x17", b"\x19"
HAS_VALUE, HAS_INNER = b"\x01", b"\x40"
LONGEST = struct.pack("<i", 2**31 - 1)


def sized(body):
    return struct.pack("<i", len(body)) + body


async def get_endpoints(client, additional_header):
    """The header is an encoded extension object."""
    request = ua.GetEndpointsRequest()
    request.RequestHeader.AdditionalHeader = ua.ExtensionObject(UNKNOWN_TYPE, Body=b"header")
    connection = client.protocol._connection
    encode = connection.message_to_binary

    def with_header(body, **options):
        before, after = body.split(UNKNOWN + BINARY + sized(b"header"))
        return encode(before + additional_header + after, **options)

    with patch.object(connection, "message_to_binary", with_header):
        await client.protocol.send_request(request, TIMEOUT)


async def assert_refused(plant, client, additional_header):
    with pytest.raises((ua.UaStatusCodeError, ConnectionError)):
        await get_endpoints(client, additional_header)
    assert await (await Bare.log_in(plant)).position() == START


@pytest.mark.parametrize(
    ("first", "level"), [(DIAGNOSTIC_INFO, HAS_INNER), (b"", DATA_VALUE + HAS_VALUE)], ids=["diagnostics", "values"]
)
@asynchronous
async def test_a_request_that_is_nested_too_deeply_is_refused(start_sim, start_gateway, first, level):
    plant = Plant(start_sim, start_gateway)
    client = await Bare.log_in(plant)
    await get_endpoints(client, LITERAL + BINARY + sized(first + level * 10 + b"\0"))
    await assert_refused(plant, client, LITERAL + BINARY + sized(first + level * 1_000_000 + b"\0"))


@pytest.mark.parametrize("encoding", [BINARY, XML], ids=["binary", "xml"])
@asynchronous
async def test_a_length_beyond_the_boxs_memory_is_refused(start_sim, start_gateway, encoding):
    plant = Plant(start_sim, start_gateway)
    client = await Bare.connect(plant)
    await get_endpoints(client, UNKNOWN + encoding + sized(b"<a/>"))
    mapped = int(resident_mib(plant.gateway, "VmSize") * 2**20)
    resource.prlimit(plant.gateway.popen.pid, resource.RLIMIT_AS, (mapped + 2**30, resource.RLIM_INFINITY))
    await assert_refused(plant, client, UNKNOWN + encoding + LONGEST)


@asynchronous
async def test_a_request_that_the_library_would_misread_is_refused_and_the_session_goes_on(start_sim, start_gateway):
    client = await Bare.log_in(Plant(start_sim, start_gateway))
    nested = ua.Variant([ua.Variant([], ua.VariantType.Double)], ua.VariantType.Variant)
    call = ua.CallMethodRequest(ua.NodeId("gate", 2), ua.NodeId("gate.Preset", 2), [nested, ua.Variant(5.0)])
    with pytest.raises(ua.uaerrors.BadDecodingError):
        await client.call("Call", ua.CallParameters([call]))
    assert await client.position() == START


@asynchronous
async def test_an_event_filter_with_countless_paths_is_refused(start_sim, start_gateway):
    client = await Bare.log_in(Plant(start_sim, start_gateway))
    await client.subscribe(100)

    def item(length):
        operands = [*map(ua.ElementOperand, range(1, length)), ua.LiteralOperand(ua.Variant(True))]
        where = ua.ContentFilter([ua.ContentFilterElement(ua.FilterOperator.And, [each, each]) for each in operands])
        message = ua.SimpleAttributeOperand(ua.NodeId(2041), [ua.QualifiedName("Message")], ua.AttributeIds.Value)
        parameters = ua.MonitoringParameters(QueueSize=1, Filter=ua.EventFilter([message], where))
        events = ua.ReadValueId(ua.NodeId(ua.ObjectIds.Server), ua.AttributeIds.EventNotifier)
        return ua.MonitoredItemCreateRequest(events, ua.MonitoringMode.Reporting, parameters)

    asked = ua.CreateMonitoredItemsParameters(client.subscription, ItemsToCreate=[item(10), item(60)])
    results = (await client.call("CreateMonitoredItems", asked)).Results
    assert [result.StatusCode.name for result in results] == ["Good", "BadEventFilterInvalid"]
