"""The memory that a config's frames need, and whether this host has it."""

import math
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from testbed.config import Config
from testbed.config.derived import frame_timeline
from testbed.errors import InputError

# Bytes over all of this host's processes, which `python -m benchmarks.memory` compares with what they take.
_PER_SENT_SAMPLE = 24
_PER_SAMPLE_IN_THE_CHAINS, _MOST_IN_THE_CHAINS = 24, 1 << 24
_PER_UPLINK_SAMPLE = 96
_PER_DOWNLINK_SAMPLE, _PER_DELAYED_SAMPLE = 160, 448
"""That a user hears. A simulator that delays the rays needs the second."""
_PER_CHANNEL_ENTRY = 128
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")
_LOWER = "Shorten frame.schedule, or lower frame.data_symbols, frame.fft_size or array.antennas"


def needed_memory(config: Config) -> int:
    """An estimate in bytes, beyond what the programs themselves take. It follows the frame's samples."""
    antennas, users = config.array.antennas, config.users.rows.ports + config.probes
    samples = dict.fromkeys(("uplink", "downlink"), 0)
    for burst in frame_timeline(config).bursts:
        samples[burst.direction] += burst.samples * burst.times * (1 + config.free_running)
    sent, channel = antennas * samples["downlink"], config.sim.channel
    flat = channel.model == "geometric" and not (channel.file or channel.delay_spread)
    flat = flat or config.radio.backend == "boards"
    return (
        _PER_SENT_SAMPLE * sent
        + _PER_SAMPLE_IN_THE_CHAINS * min(sent, _MOST_IN_THE_CHAINS)
        + _PER_UPLINK_SAMPLE * (config.array.receivers + users) * samples["uplink"]
        + (_PER_DOWNLINK_SAMPLE if flat else _PER_DELAYED_SAMPLE) * users * samples["downlink"]
        + _PER_CHANNEL_ENTRY * users * config.frame.used * antennas
    )


def free_memory() -> float:
    """Bytes that this process could still take: the least of what the host, its cgroups and `ulimit -v` leave."""
    return max(min(_limits(), default=math.inf), 0)


def check_memory(config: Config) -> None:
    """Refuse frames that this host cannot hold, or that pass `control.max_memory_gb`."""
    check_free_memory(config)
    if (needed := needed_memory(config)) > (limit := 1e9 * config.control.max_memory_gb):
        raise InputError(
            f"a frame needs about {_shown(needed)} of memory, and control.max_memory_gb allows {_shown(limit)}. "
            f"{_LOWER}, or give the run or the controller --set control.max_memory_gb={math.ceil(needed / 1e9)}."
        )


def check_free_memory(config: Config) -> None:
    """Refuse frames that this host cannot hold now."""
    if (needed := needed_memory(config)) > (free := free_memory()):
        raise InputError(f"a frame needs about {_shown(needed)} of memory, and {_shown(free)} is free. {_LOWER}.")


def describe_memory(config: Config) -> str:
    """A sentence for `testbed check`."""
    return f"A frame needs about {_shown(needed_memory(config))} of memory."


def _shown(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{math.ceil(size / 1e6)} MB"


def _limits() -> Iterator[int]:
    with suppress(OSError, LookupError):
        yield 1024 * _fields(_PROC / "meminfo")["MemAvailable"]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        with suppress(OSError):
            yield address_space - int((_PROC / "self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    for group in _cgroups():
        for limit, used in (("max", "current"), ("limit_in_bytes", "usage_in_bytes")):  # Versions 2 and 1
            with suppress(OSError, ValueError):  # A group with no limit has none, or "max".
                left = int((group / f"memory.{limit}").read_text()) - int((group / f"memory.{used}").read_text())
                cached = _fields(group / "memory.stat")  # The kernel gives this back when it is wanted.
                yield left + sum(cached.get(f"total_{n}", cached.get(n, 0)) for n in ("inactive_file", "active_file"))


def _cgroups() -> Iterator[Path]:
    """This process's, and those above them, whose limits hold for it too."""
    with suppress(OSError):
        for controller, name in re.findall(r"(?m)^\d+:(memory|):/(.*)$", (_PROC / "self/cgroup").read_text()):
            yield from (_CGROUPS / controller / each for each in (Path(name), *Path(name).parents))


def _fields(path: Path) -> dict[str, int]:
    return {name: int(value) for name, value in re.findall(r"(?m)^(\w+):?\s+(\d+)", path.read_text())}
