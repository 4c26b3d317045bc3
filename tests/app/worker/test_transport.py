"""An upgrade of Faust or aiokafka that moves a private part must fail here, by name."""

import asyncio
import inspect
import re

import aiokafka
import faust
import pytest
from aiokafka import conn
from aiokafka.consumer import fetcher, group_coordinator, subscription_state
from aiokafka.record import default_records
from aiokafka.record.default_records import DefaultRecordBatch
from faust.transport.drivers import aiokafka as driver

from sketchpipe.app._worker import fetching, responses, transport, wire

OVERRIDDEN = {
    transport.BatchApp: ["_new_transport", "_create_directories"],
    transport.BatchApp.BootStrategy: ["enable_kafka_producer"],
    transport._PassThrough: ["loads_key", "loads_value"],
    transport._ConsumerThread: [
        "__post_init__",
        "_create_worker_consumer",
        "on_start",
        "seek_to_committed",
        "_fetch_records",
    ],
    transport._Consumer: [
        "_new_consumer_thread",
        "_to_message",
        "highwater",
        "on_buffer_full",
        "verify_event_path",
    ],
    transport._Transport: ["Consumer"],
    responses._Connection: ["_create_reader_task"],
}
USED = {
    default_records._DefaultRecordBatchPy: ["_buffer"],
    responses._Connection.__base__: [
        "_protocol",
        "_writer",
        "_handle_frame",
        "_requests",
        "_create_reader_task",
    ],
    faust.App: ["_crash_reason", "consumer_generation_id"],
    driver.Consumer: ["_thread", "flow_active"],
    driver.AIOKafkaConsumerThread: ["_ensure_consumer", "call_thread"],
    aiokafka.AIOKafkaConsumer: ["_fetcher", "_closed", "_coordinator", "_client"],
    aiokafka.AIOKafkaClient: ["_conns"],
    group_coordinator.GroupCoordinator: ["check_errors", "_coordination_task"],
    fetcher.Fetcher: [
        "_closed",
        "_records",
        "_subscriptions",
        "_notify",
        "_wait_consume_future",
        "_create_fetch_waiter",
        "error_future",
        "_proc_fetch_request",
        "_get_actions_per_node",
    ],
    fetcher.FetchResult: ["check_assignment", "_partition_records", "_update_position"],
    fetcher.FetchError: ["_error"],
    fetcher.PartitionRecords: [
        "_records",
        "_records_iterator",
        "_aborted_producers",
        "_consume_aborted_up_to",
        "next_fetch_offset",
    ],
    subscription_state.SubscriptionState: ["subscription", "fetch_context"],
    subscription_state.Assignment: ["active", "tps", "state_value"],
    subscription_state.TopicPartitionState: [
        "position",
        "lso",
        "highwater",
        "timestamp",
        "paused",
        "has_valid_position",
        "await_reset",
    ],
    fetcher: ["MemoryRecords"],
    conn: ["io", "AIOKafkaConnection"],
    DefaultRecordBatch: [
        "producer_id",
        "base_offset",
        "next_offset",
        "is_control_batch",
        "is_transactional",
    ],
}


def pairs(table):
    return [
        pytest.param(kind, name, id=f"{kind.__name__}.{name}")
        for kind, names in table.items()
        for name in names
    ]


def assigns(kind, name):
    theirs = [b for b in kind.__mro__ if b.__module__.startswith(("aiokafka", "faust", "mode"))]
    source = "".join(map(inspect.getsource, theirs))
    return re.search(rf"self\.{name}\b(:[^=\n]+)? = ", source)


@pytest.mark.parametrize(("ours", "name"), pairs(OVERRIDDEN))
def test_each_override_still_overrides_something(ours, name):
    mine, theirs = vars(ours)[name], getattr(ours.__base__, name)
    assert asyncio.iscoroutinefunction(mine) == asyncio.iscoroutinefunction(theirs)
    if inspect.isfunction(mine):
        given = inspect.signature(theirs).parameters.values()
        required = [p for p in given if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD]
        inspect.signature(mine).bind(*required)


@pytest.mark.parametrize(("kind", "name"), pairs(USED))
def test_each_private_part_still_exists(kind, name):
    assert hasattr(kind, name) or assigns(kind, name)


def test_every_underscore_name_that_the_transport_borrows_is_listed():
    source = "".join(map(inspect.getsource, (transport, fetching, wire, responses)))
    own = set(re.findall(r"self\.(_[a-z]\w*)(?::[^=\n]+)? = |def (_[a-z]\w*)", source))
    borrowed = set(re.findall(r"\w\.(_[a-z]\w*)\b", re.sub(r"from sketchpipe.*", "", source)))
    listed = {name for names in USED.values() for name in names}
    assert borrowed - {"_replace"} - {name for pair in own for name in pair} <= listed
