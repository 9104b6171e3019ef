"""`auto`: a few plane waves where that explains the data, a learned Wiener filter where it does not."""

from dsp.transfer.auto.narrowband import transfer_auto
from dsp.transfer.auto.tracker import Tracker
from dsp.transfer.auto.trust import distrust
from dsp.transfer.auto.wideband import explain_wideband, transfer_wideband

__all__ = ["Tracker", "distrust", "explain_wideband", "transfer_auto", "transfer_wideband"]
