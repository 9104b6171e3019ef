"""The two ends of the MAC, with a real code and with losses of every kind between them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import testbed
from testbed.frame.slots import DIRECTIONS
from testbed.mac.harq import Tries, combine
from testbed.mac.messages import Grant
from testbed.mac.segments import Packet
from testbed.phy.data import Mcs
from tests.testbed.mac.wire import Wire

IDLE = {"model": "none"}
FAST = [f"{way}.{key}" for way in DIRECTIONS for key in ("modulation=64qam", "code_rate=0.8", "code=ldpc")]
"""It needs 16 dB."""
DEAD = -20


def push(wire, direction, user, *bodies):
    for body in bodies:
        assert wire.queues.flow(direction, user)[0].queue.push(Packet(body, np.inf), 1 << 30)


def arrived(wire, direction, user):
    return wire.queues.flow(direction, user)[1].joiner.packets


def end(station, users):
    users.end(station.end())


def tries(wire, **conditions):
    """Those of user 0 in a frame's first downlink slot."""
    end(*(frame := wire.send(**conditions)))
    return next(block for block in frame[1].received if (block.grant.user, block.grant.slot) == (0, 0))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 3), st.sampled_from(["1", "4", "convolutional"]), st.booleans())
def test_packets_arrive_once_and_in_order_or_are_given_up_whatever_is_lost(seed, methods, kind, late):
    keys = [f"max_tries={kind}"] if kind.isdigit() else ["modulation=16qam", f"code={kind}"]
    wire = Wire(*(f"{way}.{key}" for way in DIRECTIONS for key in keys), methods=methods, traffic=IDLE)
    rng, sent, waiting = np.random.default_rng(seed), {way: [] for way in DIRECTIONS}, []
    for frame in range(45):
        rough = frame < 25
        for way in DIRECTIONS if rough else ():
            sent[way] += (bodies := [rng.bytes(rng.integers(8, 90)) for _ in range(rng.integers(3))])
            push(wire, way, 1, *bodies)
        snr_db = rng.choice([DEAD, 12, 25]) if rough else 40
        waiting.append(wire.send(snr_db, lost_reports=0.3 * rough, predicted_db=18))
        while len(waiting) > (late and frame < 44):
            station, users = waiting.pop(0)
            station.drop() if rough and rng.random() < 0.2 else end(station, users)
    for way in DIRECTIONS:
        outbox, inbox = wire.queues.flow(way, 1)
        lost = {packet.body for offset in inbox.missed for packet in outbox.given_up.get(offset, ())}
        assert not outbox.queue.backlog
        assert arrived(wire, way, 1) == [body for body in sent[way] if body not in lost]
        assert not arrived(wire, way, 0)
        assert len(lost) < len(sent[way])


def test_a_refusal_brings_new_redundancy_but_silence_or_a_wiped_out_first_try_a_repeat():
    wire = Wire(*FAST, "downlink.max_tries=6", "frame.schedule=BPD")
    grants = [tries(wire, snr_db=DEAD, lost_reports=frame == 2).grant for frame in range(7)]
    size = 6 * 48 * 6 * 0.8 // 8 - 2  # Symbols, subcarriers, bits and rate, less the CRC.
    assert [(grant.attempt, grant.redundancy_version, grant.offset) for grant in grants] == [
        *((attempt, version, 0) for attempt, version in enumerate([0, 0, 2, 2, 3, 1], 1)),
        (1, 0, size),
    ]


def test_tries_that_each_fail_alone_decode_together():
    wire, once = Wire(*FAST), Wire(*FAST, "downlink.max_tries=1")
    blocks = [tries(wire, snr_db=13) for _ in range(4)]
    assert [(block.grant.redundancy_version, block.intact) for block in blocks] == [(0, False), (2, True)] * 2
    assert not any(tries(once, snr_db=13).intact for _ in range(4))


def test_a_new_block_is_not_combined_with_the_one_that_its_process_gave_up():
    wire = Wire(*FAST, "downlink.max_tries=1", "frame.schedule=BPD")
    first, second = tries(wire, snr_db=14), tries(wire, snr_db=18)
    assert first.grant.process == second.grant.process
    assert (first.intact, second.intact) == (False, True)


@pytest.mark.parametrize("other", [{"offset": 9}, {"mcs": Mcs(4, 0.5)}, {"attempt": 2}])
def test_soft_bits_combine_only_with_earlier_tries_of_their_own_block(other):
    block, old, new = {"user": 0, "slot": 0, "mcs": Mcs(2, 0.5)}, np.zeros(4), np.ones(4)
    again = Grant(**block, attempt=2, redundancy_version=2)
    assert combine(Tries(Grant(**block), (0,), (old,)), again, new).versions == (0, 2)
    assert combine(Tries(Grant(**block | other), (0,), (old,)), again, new).versions == (2,)


def test_a_dropped_frame_delivers_nothing_and_spends_no_try():
    wire = Wire(traffic=IDLE)
    push(wire, "downlink", 0, b"hello")
    station, users = wire.send()
    station.drop()
    assert users.received[0].intact
    assert not arrived(wire, "downlink", 0)
    again = tries(wire)
    assert (again.grant, again.payload is not None) == (users.received[0].grant, True)
    assert arrived(wire, "downlink", 0) == [b"hello"]


def test_packets_keep_their_order_when_a_dropped_grant_is_overtaken_by_another_methods():
    wire, bodies = Wire(*FAST, methods=2, traffic=IDLE), [bytes([number]) * 100 for number in range(5)]
    push(wire, "uplink", 0, *bodies)
    station = wire.links[1][0].frame(0)
    station.take_backlog({0: 500})
    assert station.grants("uplink", wire.settings.layout.parts[1], dict.fromkeys(station.served("uplink", [0], None)))
    station.drop()  # The user never heard of it.
    for _ in range(5):
        end(*wire.send())
    assert arrived(wire, "uplink", 0) == bodies


def test_a_block_that_is_given_up_before_it_was_cut_costs_no_packet():
    wire, body = Wire(*FAST, traffic=IDLE), bytes(range(250))
    push(wire, "uplink", 0, body)
    end(*wire.send())  # It takes the packet's first 168 bytes.
    station = wire.links[0][0].frame(1)
    station.take_backlog({0: 82})
    assert station.grants("uplink", wire.settings.layout.parts[1], dict.fromkeys(station.served("uplink", [0], None)))
    station.drop()
    for frame in range(40):
        end(*wire.send(connected=[1] if frame < 36 else None))
    assert arrived(wire, "uplink", 0) == [body]


def test_a_block_whose_user_stays_away_is_given_up_and_holds_nothing_back():
    wire = Wire(*FAST, traffic=IDLE)
    push(wire, "downlink", 0, b"stale")
    end(*wire.send(DEAD))
    for _ in range(40):
        end(*wire.send(connected=[1]))
    push(wire, "downlink", 0, b"fresh")
    end(*wire.send())
    assert arrived(wire, "downlink", 0) == [b"fresh"]


def test_only_a_user_with_something_to_send_is_served_and_only_for_the_slots_that_it_needs():
    wire = Wire("users.at_once=1", traffic=IDLE)
    push(wire, "downlink", 1, b"ping")
    push(wire, "uplink", 0, b"pong")
    station, users = wire.send()
    assert [station.served(way, [0, 1], None) for way in ("uplink", "downlink")] == [(0,), (1,)]
    assert [(block.grant.user, block.grant.slot) for block in station.sent] == [(1, 0)]
    assert (len(station.sent[0].contents.payload) - station.sent[0].contents.padding, station.full) == (2 + 4, False)
    end(station, users)
    station, users = wire.send()
    assert (station.served("downlink", [0, 1], None), station.sent, users.sent) == ((), [], [])


def test_a_scheduler_sees_the_downlinks_backlog_and_the_one_that_users_report():
    seen = []

    class Longest:
        def schedule(self, frame, candidates, csi, backlog):
            seen.append(backlog)
            return sorted(candidates, key=backlog.get, reverse=True)

        def update(self, reports):
            pass

    testbed.register("scheduler", "longest", Longest)
    wire = Wire("users.at_once=1", "users.scheduler=longest", traffic=IDLE)
    for way in DIRECTIONS:
        push(wire, way, 0, bytes(98))
        push(wire, way, 1, bytes(998))
    station, users = wire.send()
    assert seen == [{0: 104, 1: 1024}, {0: 100, 1: 1000}]  # A report is rounded up to a power of 2 ** 0.1.
    assert {block.grant.user for block in station.sent + users.sent} == {1}


def test_two_streams_carry_twice_the_bytes_and_a_repeat_keeps_its_rank():
    wire, rng = Wire(*FAST, "frame.schedule=BPDD", "frame.data_symbols=12"), np.random.default_rng(0)
    part, mixing, seen = wire.settings.layout.parts[-1], np.array([[1, 0.5j], [0.4, -0.8]]), []
    for turn, (wanted, noise) in enumerate([(2, 0.02), (2, 9.0), (1, 0.02), (1, 0.02)]):
        station, users = (mac.frame(turn) for mac in wire.links[0])
        served = station.served("downlink", [0, 1], None)
        grants = station.grants("downlink", part, dict.fromkeys(served), {0: wanted})
        *own, other = station.send(part, grants, served)
        heard = np.array([np.tensordot(mixing[:, : len(own)], own, 1), [other, -other]])
        heard += noise * rng.normal(size=(*heard.shape, 2)) @ [1, 1j]
        reports = users.receive(part, grants, dict(enumerate(heard)))
        station.take_reports(report for report in reports if report.acknowledged)
        end(station, users)
        sent = {block.grant: block.contents.payload for block in station.sent}
        right = [np.array_equal(block.payload, sent[block.grant]) for block in users.received]
        seen.append((station.ranks, len(sent[grants[0]]) // len(sent[grants[1]]), sum(right)))
    assert seen == [({0: 2, 1: 1}, 2, 4), ({0: 2, 1: 1}, 2, 0), ({0: 2, 1: 1}, 2, 4), ({0: 1, 1: 1}, 1, 4)]
