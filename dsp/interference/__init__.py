"""Other signals in the band: steady tones, noise that is not white, and bursts."""
