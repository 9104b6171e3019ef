"""A config's radios: simulated, emulated or real, and checking that they work together."""
