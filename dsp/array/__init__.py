"""The antennas: where they are, which of them receive, and the responses of their chains."""
