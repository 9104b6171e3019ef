"""The source of each method that a config can name."""

from testbed import plugins
from testbed.link.csi.from_pilots import FromPilots
from testbed.link.csi.from_reports import FromReports
from testbed.link.csi.fused import Fused
from testbed.link.csi.own import OwnFunction, OwnSource
from testbed.link.csi.perfect import Ceiling, Perfect
from testbed.link.csi.source import Source
from testbed.link.csi.transfers import BySubbands, TwoWayAlone, WholeBand
from testbed.settings.link import LinkSettings


def make_source(method: str, settings: LinkSettings, ceiling: Ceiling | None = None) -> Source:
    """One that knows nothing yet. Only `perfect` is given the `ceiling`."""
    match method:
        case "perfect":
            return Perfect(ceiling)
        case "fused":
            return Fused(settings)
        case "feedback":
            return FromReports(settings)
        case "none":
            return FromPilots(settings, TwoWayAlone(settings))
        case "auto":
            return FromPilots(settings, WholeBand(settings))
    if own := plugins.wideband_transfer(method):
        if own.remembers:
            return OwnSource(settings, method, own.part)
        return FromPilots(settings, OwnFunction(settings, method))
    return FromPilots(settings, BySubbands(settings, method))
