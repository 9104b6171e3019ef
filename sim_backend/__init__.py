"""The air: propagation, impairments, simulated radios and emulated boards."""
