"""All that the two ends of a link agree on before the first frame."""

from dataclasses import dataclass

from dsp.array.geometry import ArrayGeometry
from testbed.frame.layout import Layout
from testbed.frame.slots import Direction
from testbed.settings.data import DataSettings, PayloadSettings
from testbed.settings.feedback import FeedbackSettings
from testbed.settings.power import PowerSettings
from testbed.settings.processing import ProcessingSettings
from testbed.settings.users import UserSettings


@dataclass(frozen=True)
class LinkSettings:
    """It holds nothing of the radios or of the simulator, so a link cannot tell which it runs on."""

    layout: Layout
    geometry: ArrayGeometry
    users: UserSettings
    data: dict[Direction, DataSettings]
    processing: ProcessingSettings
    feedback: FeedbackSettings
    power: PowerSettings
    payload: PayloadSettings
    seed: int
    """Of the payload, and of the reports that are lost on purpose."""
    probe: int | None
    """The terminal that takes part in every frame as the reference for the chains' drift, if one does."""

    @property
    def terminals(self) -> list[int]:
        """The ports of the users with data, then the probe."""
        return [*self.users.rows.ports_of(self.users.active), *([] if self.probe is None else [self.probe])]
