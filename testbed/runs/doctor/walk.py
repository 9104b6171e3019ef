"""The order of the checks, and which still mean something after a failure."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

from drivers.radio import RadioError
from testbed.config import Config
from testbed.errors import FrameDropped, RunError
from testbed.runs.doctor import chains, coherence, listening, radios, timing, usrps
from testbed.runs.doctor.lab import Absent, Failed, Lab, Unknown
from testbed.runs.doctor.report import Finding, Report

_IN_STEP = ("delay", "frequency", "time", "slips")
_CHECKS: dict[str, tuple[Callable[[Lab], str], tuple[str, ...]]] = {
    "libraries": (radios.libraries, ()),
    "boards": (radios.boards, ()),
    "trigger": (radios.trigger, ()),
    "band": (listening.band, ()),
    "pps": (usrps.pps, ()),
    "usb": (usrps.usb, ()),
    "beacon": (usrps.beacon, ()),
    "delay": (timing.delay, ()),
    "clipping": (chains.clipping, ()),
    "chains": (chains.alive, ()),
    "frequency": (coherence.frequency, ()),
    "time": (timing.skew, ("frequency",)),
    "slips": (timing.slips, ("frequency",)),
    "phase": (coherence.phase, _IN_STEP),
    "port map": (coherence.port_map, ("chains", *_IN_STEP)),
    "latency": (timing.latency, ()),
    "host": (usrps.host, ()),
}
"""Each with the checks whose failure would make it meaningless."""


def examine(config: Config, report: Report | None = None) -> Iterator[Finding]:
    """The findings in order, which `report` collects with the figures. Only radios that do not work end it early."""
    report = report or Report(config)
    with ExitStack() as stack:
        lab = Lab(config, report, stack)
        for name, (check, needs) in _CHECKS.items():
            working = True
            try:
                if blocking := [each for each in needs if each in report.failed]:
                    raise Unknown(f"not checked until the {blocking[0]} check passes")
                finding = Finding(name, "ok", check(lab))
            except Absent:
                continue
            except Unknown as error:
                finding = Finding(name, "unknown", str(error))
            except (Failed, RadioError, RunError, FrameDropped) as error:
                finding, working = Finding(name, "failed", str(error)), isinstance(error, Failed)
            report.findings.append(finding)
            yield finding
            if not working:
                return
