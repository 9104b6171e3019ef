"""One frame of the link, from the beacon to the downlink."""
