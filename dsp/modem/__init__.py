"""One stream, from bits to samples and back."""
