"""Users with several antennas: their ports and streams, and the signal processing at both ends."""
