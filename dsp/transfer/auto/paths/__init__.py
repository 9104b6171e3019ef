"""The model of a channel as a few plane waves."""
