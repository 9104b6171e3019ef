"""What the `plot_*` functions share."""

import io
import os
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.recording import Recording
from testbed.view.playback import Playback

Source = str | os.PathLike[str] | Recording


class NotebookFigure(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def playback(recording: Source) -> Playback:
    """A recording, opened afresh."""
    return Playback(recording.folder if isinstance(recording, Recording) else Path(recording))


def one_panel(size: tuple[float, float] = (7, 3.2), **labels: Any) -> tuple[Figure, Axes]:
    """A figure of some inches, with one pair of axes and a grid."""
    figure = NotebookFigure(size, layout="constrained")
    axes = figure.add_subplot(axisbelow=True, **labels)
    axes.grid(alpha=0.3)
    return figure, axes
