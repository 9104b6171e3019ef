"""One frame: the paper's procedure. The two ends meet only here, through samples, grants and reports."""

from collections.abc import Callable
from functools import partial

from testbed.frame.slots import Part
from testbed.link.station import Station
from testbed.link.users import Users
from testbed.mac.feedback import FeedbackChannel
from testbed.phy.air import AirInterface

Work = Callable[[], object]


def run_frame(air: AirInterface, feedback: FeedbackChannel, station: Station, users: Users, meanwhile: Work) -> Work:
    """Go through the schedule, whose parts are cut wherever the air turns round or the host must compute.

    `meanwhile` is done while the last downlink is in the radios. The users' decoding is returned, for it can wait.
    """
    parts, decodings = air.layout.parts, []
    for part in parts if parts[0].kind == "access" else (Part("access", "", 0), *parts):
        with air.stopwatch.stage(part.kind):
            match part.kind:
                case "access" if called := station.call(part):
                    statuses = feedback.carry_statuses(users.access(air, part.label, called))
                    station.admit(called, air.take_requests(), statuses)

                case "uplink":
                    station.mac.take_backlog(feedback.carry_backlog(users.mac.backlog(users.synchronised)))
                    grants, expected, margin = station.schedule_uplink(part)
                    station.prepare(part)
                    sent = users.transmit(part, grants)
                    received = air.uplink(part.label, part.slots, sent, users.sync, expected, margin)
                    station.receive(part, received, air.heard_at, grants)  # At the N receivers.

                case "sounding" if station.sounds(part):
                    received = air.downlink(part.label, part.slots, station.sound(part), users.sync)()
                    station.take_soundings(feedback.carry(users.report_sounding(part, received)), air.time)

                case "beams":
                    received = air.downlink(part.label, part.slots, station.sound_beams(part), users.sync)()
                    station.take_beam_reports(feedback.carry(users.report_beams(received, station.beamed)), air.time)

                case "downlink":
                    grants, slots, precoded = station.precode(part)  # From N antennas to all M.
                    pending = air.downlink(part.label, slots, precoded, users.sync)
                    if part is parts[-1]:
                        meanwhile()
                    received = pending()
                    station.note_downlink(air.time)
                    if "C" in slots:
                        station.take_soundings(feedback.carry(users.report_sounding(part, received)), air.time)
                    decodings.append(partial(users.decode, part, received, grants))

    def decode() -> None:
        with air.stopwatch.stage("downlink"):
            for decoding in decodings:
                station.take_reports(feedback.acknowledge(decoding()))

    return decode
