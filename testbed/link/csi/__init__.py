"""What the base station knows of the downlink: one source for each method, all with one protocol."""
