"""The method `fused`: hands each measurement to the fusion, in the units of the DACs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dsp.csi import ChannelEstimate, Measurement
from dsp.fusion.fusion import ChannelFusion
from testbed.link.csi.from_pilots import FromPilots
from testbed.link.csi.source import Findings, by_user
from testbed.link.csi.transfers import WholeBand
from testbed.settings.link import LinkSettings


class Fused:
    """On a regular array it also asks the method `auto`, unless the chains turn out to differ too much for that."""

    def __init__(self, settings: LinkSettings) -> None:
        layout, processing = settings.layout, settings.processing
        self._receive = list(layout.receive)
        self._fusion = ChannelFusion(
            layout.receive, layout.antennas, layout.subcarriers, predict=processing.prediction, defer=processing.defer
        )
        self._plane_waves = FromPilots(settings, WholeBand(settings)) if settings.geometry.is_grid else None
        self._pilots: Measurement | None = None
        self._early: Measurement | None = None
        """A sounding that came ahead of the first pilots."""
        self.findings = Findings()

    def observe(self, measurement: Measurement) -> None:
        """Take a measurement of any kind."""
        if measurement.kind in ("requests", "pilots"):
            self._take_uplink(measurement)
        elif self._pilots is None:
            self._early = measurement if measurement.kind == "sounding" else None
        elif measurement.beams is not None:
            self._fusion.take_beam_gains(measurement.beams, measurement.reports(), measurement.time)
        else:
            self._fusion.take_soundings(measurement)
            self.findings = replace(self.findings, from_sounding=True)

    def estimate(self, time: float) -> ChannelEstimate | None:
        """The (users, F, M) channel from the DACs at a time in seconds; None before any pilots."""
        if self._pilots is None:
            return None
        csi = self._fusion.estimate(time)
        self.findings = replace(self.findings, ageing=by_user(self._fusion.ageing, self._pilots.users))
        return csi

    def learn(self) -> None:
        """End a frame with the slow work."""
        self._fusion.learn()
        if self._plane_waves:
            self._plane_waves.learn()
        self.findings = Findings()

    def _take_uplink(self, look: Measurement) -> None:
        plane_waves = None if self._fusion.chains_differ else self._plane_waves
        if plane_waves:
            plane_waves.observe(look)
        if look.chains is not None:
            transmit = look.chains.transmit[:, self._receive]
            error_var = look.error_var * np.mean(np.abs(transmit) ** 2, axis=0)
            look = replace(look, channel=look.channel * transmit, error_var=error_var)
        if look.kind == "requests":
            self._fusion.take_requests(look)
            return
        self._fusion.take_pilots(look, plane_waves=self._transfer if plane_waves else None)
        self._pilots, early, self._early = look, self._early, None
        if early:
            self.observe(early)

    def _transfer(self, users: Sequence[int], time: float) -> ChannelEstimate:
        assert self._plane_waves is not None
        self._plane_waves.only(list(users))
        found = self._plane_waves.estimate(time)
        assert found is not None
        self.findings = replace(self.findings, paths=self._plane_waves.findings.paths)
        return found
