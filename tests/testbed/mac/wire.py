"""The two ends of the MAC over white noise, with no radios between them."""

import numpy as np

from testbed.config import load_config
from testbed.config.derived import link_settings
from testbed.mac.ends import StationMac, UsersMac
from testbed.settings.traffic import TrafficSettings
from testbed.traffic.carrying import Traffic

FRAME_SECONDS = 1e-3
TINY = ("array.antennas=8", "array.receivers=4", "users.count=2", "frame.data_symbols=6", "frame.schedule=BPUDD")


class Wire:
    """Each user has a receive antenna and a beam to itself."""

    def __init__(self, *overrides, methods=1, traffic=None, **options):
        self.settings = settings = link_settings(load_config("throughput", [*TINY, *overrides]))
        self.traffic = Traffic(settings, TrafficSettings(**traffic or {}), **options)
        self.queues = self.traffic.queues
        self.links = [
            (StationMac(settings, self.queues.station), UsersMac(settings, self.queues.users)) for _ in range(methods)
        ]
        self.rng, self.number = np.random.default_rng(0), 0

    def send(self, snr_db=30.0, lost_reports=0.0, connected=None, predicted_db=None):
        """One frame, up to its end. Returns the station's and the users' halves."""
        turn, method = divmod(self.number, len(self.links))
        self.number += 1
        self.traffic.admit()
        station, users = (mac.frame(turn) for mac in self.links[method])
        everyone, layout = self.settings.users.active, self.settings.layout
        connected, noise_var = everyone if connected is None else connected, 10 ** (-snr_db / 10)
        station.take_backlog(users.backlog(connected))
        for part in (part for part in layout.parts if part.kind != "access"):
            served = [user for user in station.served(part.kind, connected, None) if user in connected]
            sinr = dict.fromkeys(served, 10 ** ((snr_db if predicted_db is None else predicted_db) / 10))
            grants = station.grants(part.kind, part, sinr)
            grids = (users if part.kind == "uplink" else station).send(part, grants, everyone)
            grids += self.rng.normal(size=(*grids.shape, 2)) @ [1, 1j] * np.sqrt(noise_var / 2)
            if part.kind == "uplink":
                channel = np.repeat(np.eye(len(everyone))[:, None], grids.shape[-1], axis=1)
                station.receive(part, grants, dict.fromkeys(connected, grids), channel, noise_var)
            else:
                reports = users.receive(part, grants, {user: grids[user] for user in connected})
                heard = self.rng.random(len(everyone)) >= lost_reports
                station.take_reports(report for report in reports if heard[report.user])
        return station, users

    def end(self, station, users):
        users.end(station.end())
        return self.traffic.deliver(FRAME_SECONDS)

    def frame(self, **conditions):
        return self.end(*self.send(**conditions))
