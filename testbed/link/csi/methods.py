"""The source of each method that a config can name."""

from testbed.link.csi.from_pilots import FromPilots
from testbed.link.csi.from_reports import FromReports
from testbed.link.csi.fused import Fused
from testbed.link.csi.source import Source
from testbed.link.csi.transfers import BySubbands, TwoWayAlone, WholeBand
from testbed.settings.link import LinkSettings


def make_source(method: str, settings: LinkSettings) -> Source:
    """One that knows nothing yet."""
    match method:
        case "fused":
            return Fused(settings)
        case "feedback":
            return FromReports(settings)
        case "none":
            return FromPilots(settings, TwoWayAlone(settings))
        case "auto":
            return FromPilots(settings, WholeBand(settings))
    return FromPilots(settings, BySubbands(settings, method))
