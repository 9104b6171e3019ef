"""The whole config, and the checks that span its tables."""

from functools import lru_cache
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from drivers.schema import Section
from drivers.settings import BoardSettings, RadioSettings
from dsp.array.geometry import ArrayGeometry
from dsp.array.selection import select_receivers
from dsp.modem.ofdm import Ofdm
from sim_backend.emulator.settings import EmulatorSettings
from sim_backend.room.floor_plan import FloorPlan
from sim_backend.settings import SimSettings
from testbed.config.boards import check_boards, runs_free
from testbed.frame.numerology import FrameSettings
from testbed.frame.slots import SLOTS, fault
from testbed.settings.array import ArraySettings
from testbed.settings.calibration import CalibrationSettings
from testbed.settings.control import ControlSettings
from testbed.settings.data import DataSettings, PayloadSettings
from testbed.settings.feedback import FeedbackSettings
from testbed.settings.power import PowerSettings
from testbed.settings.processing import ProcessingSettings
from testbed.settings.requirements import Requirements
from testbed.settings.traffic import TrafficSettings
from testbed.settings.users import UserSettings

MAX_FRAME_SAMPLES = 2**27
MAX_CHANNEL_ENTRIES = 2**25
_SIMULATED_CARRIER = 3.5e9
_SPEED_OF_LIGHT = 299_792_458.0
_GRID_METHODS = ("auto", "mnomp", "dft")


class Config(Section):
    """An experiment. The defaults are the paper's system on simulated radios."""

    seed: int = Field(0, ge=0, lt=2**63)
    """The same seed gives the same simulated run, random selection and payload."""
    array: ArraySettings = ArraySettings()
    users: UserSettings = UserSettings()
    frame: FrameSettings = FrameSettings()
    uplink: DataSettings = DataSettings()
    downlink: DataSettings = DataSettings()
    processing: ProcessingSettings = ProcessingSettings()
    feedback: FeedbackSettings = FeedbackSettings()
    power: PowerSettings = PowerSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    payload: PayloadSettings = PayloadSettings()
    traffic: TrafficSettings = TrafficSettings()
    require: Requirements = Requirements()
    radio: RadioSettings = RadioSettings()
    control: ControlSettings = ControlSettings()
    sim: SimSettings = SimSettings()
    emulator: EmulatorSettings = EmulatorSettings()
    boards: tuple[BoardSettings, ...] = ()

    @property
    def simulated(self) -> bool:
        """Whether the radios are simulated ones, which have a truth, and not boards."""
        return self.radio.backend == "sim"

    @property
    def carrier(self) -> float:
        """In Hz."""
        return self.radio.carrier or _SIMULATED_CARRIER

    @property
    def wavelength(self) -> float:
        """In metres."""
        return _SPEED_OF_LIGHT / self.carrier

    @property
    def geometry(self) -> ArrayGeometry:
        """Where the antennas are, in wavelengths."""
        array = self.array
        return _placed(array.positions, self.wavelength, array.polarisations) if array.positions else array.geometry

    def floor_plan(self) -> FloorPlan | None:
        """Where the antennas and the users are, if the air is a simulated room."""
        if self.sim.channel.model != "room" or self.radio.backend == "boards":
            return None
        return FloorPlan(self.sim.room, self.geometry.offsets * self.wavelength, self.users.count, self.seed)

    @property
    def ofdm(self) -> Ofdm:
        """The numerology."""
        return self.frame.ofdm

    @property
    def amplitude(self) -> float:
        """Of one subcarrier of one user's signal, at a full scale of 1."""
        return 10 ** (-self.radio.backoff_db / 20) * (self.frame.fft_size / self.frame.used) ** 0.5

    @property
    def receive(self) -> tuple[int, ...]:
        """The N receiving antennas, ascending."""
        array = self.array
        if isinstance(array.selection, tuple):
            return array.selection
        return _selected(self.geometry, array.receivers, array.selection, self.seed, array.group)

    @property
    def probes(self) -> int:
        """How many calibration probes there are."""
        if self.simulated:
            return 0 if self.calibration.method == "none" else self.calibration.positions
        return sum(len(board.wired("probe")) for board in self.boards)

    @property
    def tracks_drift(self) -> bool:
        """Whether probe 0 takes part in every frame, as the reference for the chains' drift."""
        return self.calibration.method != "none" and self.probes > 0 and bool({"L", "C"} & set(self.frame.schedule))

    @property
    def free_running(self) -> bool:
        """Whether any terminal starts its buffers at a time of its own."""
        return self.sim.free_running if self.simulated else runs_free(self.boards)

    @property
    def users_move(self) -> bool:
        """Whether a simulated channel changes with time."""
        sim = self.sim
        speeds = {"room": sim.room.speed * (sim.room.walkers != ()), "cdl": sim.cdl.speed}
        return bool(sim.channel.time_step if sim.channel.file else speeds.get(sim.channel.model, sim.channel.doppler))

    @model_validator(mode="after")
    def _workable(self) -> Self:
        self._check_sizes()
        self._check_users()
        if not self.simulated:
            check_boards(self.radio, self.boards, self.array.antennas, self.users.count, self.users.antennas)
        if "perfect" in self.processing.transfer and not self.simulated:
            raise ValueError(
                "processing.transfer: `perfect` is the simulator's truth, which boards do not have. Use `feedback` as "
                "the reference."
            )
        self._check_schedule()
        self._check_grid()
        self.floor_plan()  # It refuses what does not fit into the room.
        if self.calibration.method == "probe" and not self.probes:
            raise ValueError('calibration.method = "probe" needs a board with a chain wired as "probe 0"')
        return self

    def _check_sizes(self) -> None:
        frame, antennas, users = self.frame, self.array.antennas, self.users.rows.ports
        sizes = frame.slot_sizes(antennas, users, self.users.together("downlink") * self.users.antennas)
        letters = frame.schedule + ("C" if self.calibration.method != "none" else "")
        length = sum(SLOTS[letter].symbols(sizes) for letter in letters) * (frame.fft_size + frame.prefix)
        length += (users + 2) * 4 * frame.timing_margin * max(1, frame.schedule.count("B"))
        rows = max(antennas, users * self.sim.channel.paths if self.simulated else 0)
        if rows * length > MAX_FRAME_SAMPLES:
            raise ValueError(
                f"a frame would hold {rows * length:,} samples; the limit is {MAX_FRAME_SAMPLES:,}. "
                "Lower array.antennas, frame.fft_size or frame.data_symbols, or shorten frame.schedule."
            )
        entries = (users + self.probes) * frame.used * antennas
        if entries > MAX_CHANNEL_ENTRIES:
            raise ValueError(
                f"users x subcarriers x antennas is {entries:,}; the limit is {MAX_CHANNEL_ENTRIES:,}. Lower one."
            )

    def _check_users(self) -> None:
        receivers, users = self.array.receivers, self.users
        self.traffic.check_users(users.count)
        if users.together("uplink") > receivers:
            raise ValueError(
                f"K = {users.together('uplink')} users are more than N = {receivers} receivers can separate. Lower "
                f"users.count, raise array.receivers, or let them take turns with users.at_once = {receivers}."
            )
        transmitters = receivers if "none" in self.processing.transfer else self.array.antennas
        if users.together("downlink") > transmitters:
            raise ValueError(
                f"{users.together('downlink')} downlink users are more than the {transmitters} antennas that transmit. "
                "Shorten users.downlink, or set users.at_once."
            )
        if users.streams == 2 and 2 * users.together("downlink") > transmitters:
            raise ValueError(
                f"{2 * users.together('downlink')} streams are more than the {transmitters} antennas that transmit. "
                'Set users.streams = "auto", or users.at_once.'
            )
        if 1 < (listed := len(self.power.users_db)) < users.count:
            raise ValueError(f"power.users_db lists {listed} of {users.count} users; give one each, or one for all")
        angles = self.sim.channel.user_angles_deg
        if angles is not None and len(angles) < users.count and self.radio.backend != "boards":
            raise ValueError(f"sim.channel.user_angles_deg lists {len(angles)} of {users.count} users; give one each")

    def _check_grid(self) -> None:
        if self.geometry.is_grid:
            return
        problem = "needs antennas on a regular line or grid, numbered row by row, and array.positions are not."
        for method in self.processing.transfer if "D" in self.frame.schedule else ():
            if method in _GRID_METHODS:
                raise ValueError(
                    f"processing.transfer: `{method}` {problem} Use `fused` or `feedback`, with a C in frame.schedule, "
                    "or `none`."
                )
        if self.calibration.method == "probe" and self.probes > 1:
            raise ValueError(
                f"calibration: averaging a probe's places {problem} Use one place (calibration.positions = 1), or "
                'calibration.method = "none" with the transfer `fused`.'
            )

    def _check_schedule(self) -> None:
        schedule = self.frame.schedule
        try:
            for method in self.processing.transfer if "D" in schedule else ():
                needed = "C" if method == "feedback" else "P"
                if needed not in schedule[: schedule.index("D")]:
                    problem = (
                        f"D comes before any {needed}, which `{method}` precodes from. Put a {needed} ahead of it."
                    )
                    raise fault(schedule, schedule.index("D"), problem)
            if "U" in schedule and self.free_running and self.users.together("uplink") > 1:
                problem = (
                    "free-running users cannot send uplink data together, as their symbols do not line up. "
                    "Drop the U, name one user in users.uplink, or wire them to the shared trigger."
                )
                raise fault(schedule, schedule.index("U"), problem)
        except ValueError as error:
            raise ValueError(f"frame.schedule: {error}") from None


@lru_cache(maxsize=8)
def _placed(positions: tuple[tuple[float, ...], ...], wavelength: float, polarisations: int) -> ArrayGeometry:
    return ArrayGeometry.from_positions(np.array(positions) / wavelength, polarisations)


@lru_cache(maxsize=64)
def _selected(geometry: ArrayGeometry, receivers: int, method: str, seed: int, group: int) -> tuple[int, ...]:
    return tuple(select_receivers(geometry, receivers, method, seed=seed, group=group).tolist())
