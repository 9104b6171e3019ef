"""One stream's two ends, with a real code and with losses of every kind between them."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.config import load_config
from testbed.config.derived import frame_layout
from testbed.mac.harq_streams import HarqReceiver, HarqScheduler
from testbed.mac.payload import Payload
from testbed.mac.reordering import ReorderBuffer
from testbed.phy.data import DataCodec, Mcs

CONFIG = load_config("throughput", ["frame.data_symbols=4"])
CODEC = DataCodec(frame_layout(CONFIG), "downlink", CONFIG.downlink)
PAYLOAD = Payload(None, 0)
SLOW, FAST = Mcs(2, 0.3), Mcs(6, 0.8)


def soft_bits(grant):
    payload = PAYLOAD.stream("downlink", 0, grant.offset, CODEC.payload_bytes(grant.mcs))
    return 8 - 16.0 * CODEC.encode(0, grant.mcs, payload, grant.redundancy_version)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 60), st.integers(1, 25)), max_size=20))
def test_pieces_in_any_order_come_out_in_order_and_count_once(pieces):
    buffer, stream, have, out = ReorderBuffer(), bytes(range(100)), set(), b""
    for offset, size in pieces:
        new, ready = buffer.add(offset, stream[offset : offset + size])
        assert new == len(set(range(offset, offset + size)) - have)
        have |= set(range(offset, offset + size))
        out += ready
        assert out == stream[: min(set(range(101)) - have)]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 4), st.integers(1, 4))
def test_a_stream_stays_whole_whatever_is_lost_and_however_the_scheme_changes(seed, slots, max_tries):
    rng, scheduler, receiver, out, counted = np.random.default_rng(seed), HarqScheduler(), HarqReceiver(), b"", 0
    for frame in range(40):
        loss, answers = 0.5 * (frame < 20), {}
        mcs = FAST if frame >= 20 else [SLOW, FAST][rng.integers(2)]
        grants = [scheduler.grant(0, slot, mcs, CODEC) for slot in range(slots)]
        assert sorted(grant.process for grant in grants) == list(range(slots))
        assert max(grant.attempt for grant in grants) <= max_tries
        for grant in grants:
            reception = receiver.receive(grant, soft_bits(grant) * (rng.random() >= loss), CODEC)
            out, counted = out + reception.in_order, counted + reception.new_bytes
            if rng.random() >= loss:
                answers[grant.process] = reception.intact
        scheduler.settle(answers, max_tries, CODEC)
    assert counted == len(out) == grants[-1].offset + CODEC.payload_bytes(FAST)
    assert out == PAYLOAD.stream("downlink", 0, 0, len(out)).tobytes()


def test_a_refusal_brings_new_redundancy_and_silence_a_repeat():
    scheduler, grants = HarqScheduler(), []
    for answers in [{0: False}, {}, {0: False}, {0: False}, {0: False}, {0: True}, {}]:
        grants.append(scheduler.grant(0, 0, SLOW if grants else FAST, CODEC))
        scheduler.settle(answers, 5, CODEC)
    assert [(grant.attempt, grant.redundancy_version, grant.mcs, grant.offset) for grant in grants] == [
        *((attempt, version, FAST, 0) for attempt, version in enumerate([0, 2, 2, 3, 1], 1)),
        (1, 0, SLOW, 0),
        (1, 0, SLOW, CODEC.payload_bytes(SLOW)),
    ]


def test_tries_that_each_fail_alone_decode_together():
    rng, scheduler, receiver, intact = np.random.default_rng(0), HarqScheduler(), HarqReceiver(), []
    for _ in range(2):
        grant = scheduler.grant(0, 0, FAST, CODEC)
        llr = soft_bits(grant)
        llr *= rng.random(llr.shape) < 0.7  # Fewer bits are left than the block has.
        assert not HarqReceiver().receive(grant, llr, CODEC).intact
        intact.append(receiver.receive(grant, llr, CODEC).intact)
        scheduler.settle({0: False}, 4, CODEC)
    assert intact == [False, True]
