"""Packets into blocks and back."""

from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.mac.segments import BLOCK_OVERHEAD, Joiner, Packet, PacketQueue

SIZES = st.one_of(st.integers(0, 40), st.sampled_from([16_383, 16_384, 40_000]))


def queued(lengths):
    queue, bodies = PacketQueue(), [bytes([number]) * length for number, length in enumerate(lengths)]
    for body in bodies:
        assert queue.push(Packet(body, 0.0), 1 << 30)
    return queue, bodies


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(SIZES, max_size=12), st.randoms(), st.sampled_from([0, 0.3]))
def test_a_packet_arrives_whole_once_and_in_order_unless_one_of_its_blocks_is_lost(lengths, random, loss):
    (queue, bodies), blocks, offset, broken = queued(lengths), [], 0, []
    while queue.backlog:
        size = random.choice([3, 4, 7, 30, 20_000])
        segments, packets = queue.cut(size)
        assert len(segments) <= size
        lost = random.random() < loss
        broken += [packet.body for packet in packets if lost]
        blocks.append((offset, size, None if lost else (bytes(segments) + b"\0\0" + b"\xff" * size)[:size]))
        offset += size
    joiner, arrivals = Joiner(), blocks + random.choices(blocks, k=len(blocks))
    random.shuffle(arrivals)
    assert sum(joiner.add(*block) for block in arrivals) == len(blocks)
    for body in {id(body): body for body in broken}.values():
        if body:
            bodies.remove(body)
    assert [packet for packet in joiner.packets if packet] == [body for body in bodies if body]
    assert joiner.packets.count(b"") == lengths.count(0) - broken.count(b"")


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 300), max_size=30), st.integers(BLOCK_OVERHEAD + 1, 400))
def test_the_blocks_that_a_backlog_asks_for_are_enough(lengths, size):
    queue, _ = queued(lengths)
    for _ in range(-(-queue.backlog // (size - BLOCK_OVERHEAD))):
        queue.cut(size)
    assert queue.backlog == 0


def test_a_queue_refuses_what_does_not_fit_and_drops_only_what_has_not_begun():
    queue = PacketQueue()
    assert [queue.push(Packet(bytes(40), time), 120) for time in (0, 1, 2, 3)] == [True, True, True, False]
    queue.cut(12)
    assert queue.expire(before=1.5) == 1
    assert [packet.time for packet in queue.cut(1000)[1]] == [0, 2]
