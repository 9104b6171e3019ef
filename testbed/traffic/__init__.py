"""The sources and sinks of packets: traffic models, a file, UDP ports and TUN devices."""
