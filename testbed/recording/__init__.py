"""Recordings: written frame by frame, read back, verified, replayed and exported."""

from testbed.recording.arrays import NamedArray
from testbed.recording.exporting import export
from testbed.recording.reader import Recording
from testbed.recording.replaying import replay
from testbed.recording.verifying import verify
from testbed.recording.writer import Recorder

__all__ = ["NamedArray", "Recorder", "Recording", "export", "replay", "verify"]
