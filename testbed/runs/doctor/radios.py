"""Whether the radios work at all. Nothing else can be checked until they do."""

from drivers.boards import connection
from drivers.radio import Burst, RadioError, RadioInfo
from drivers.usrp import library
from testbed.errors import RunError
from testbed.nodes import local_fleet
from testbed.radios.alignment import AlignedTransport
from testbed.radios.emulation import reachable
from testbed.radios.opening import open_radios
from testbed.runs.doctor.lab import Absent, Lab


def libraries(lab: Lab) -> str:
    """libiio and UHD load, where a board needs them, at versions that work."""
    found = {}
    if any(board.is_ad936x for board in lab.config.boards):
        found["libiio"] = "{}.{}".format(*connection.libraries()[1].version)
    if any(board.is_usrp for board in lab.config.boards):
        found["UHD"] = library.version()
    lab.report.versions |= found
    return ", ".join(f"{name} {version}" for name, version in found.items()) or "no board needs libiio"


def boards(lab: Lab) -> str:
    """Every board opens, and takes its settings."""
    try:
        lab.fleet = lab.stack.enter_context(local_fleet(lab.config))
    except RunError as error:  # That names one board only.
        others = [refusal for refusal in _refusals(lab) if refusal.partition(":")[0] + ":" not in str(error)]
        raise RunError("\n".join([str(error), *others])) from error
    lab.transport = AlignedTransport(lab.config, lab.fleet)
    radios = lab.fleet.radios().values()
    for radio in radios:
        _describe(lab, radio)
    return ", ".join(f"{each.name} ({each.serial}, {each.receivers}R{each.transmitters}T)" for each in radios)


def trigger(lab: Lab) -> str:
    """The trigger reaches every board that waits for it."""
    timed = {board.name for board in lab.config.boards if board.is_usrp}
    if not (names := lab.wiring.radios(lab.terminals) - timed):
        raise Absent
    lab.fleet.fire({name: Burst(0, -1, 64, capture=64) for name in names})
    return "every radio captured"


def _refusals(lab: Lab) -> list[str]:
    """Open the boards one at a time; but only with our drivers, which leave alone a board that is in use."""
    refusals = []
    with reachable(lab.config) as config:
        for board in (board for board in config.boards if board.is_built_in):
            try:
                radio = open_radios(config, board.name)[board.name]
            except (RadioError, RunError) as error:
                refusals.append(str(error))
            else:
                _describe(lab, radio.info)
                radio.close()
    return refusals


def _describe(lab: Lab, radio: RadioInfo) -> None:
    lab.report.boards[radio.name] |= {"serial": radio.serial, "chains": radio.transmitters, **radio.details}
