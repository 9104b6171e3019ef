"""Channels that move: how two looks are aligned and compared, and how the next is foreseen."""
