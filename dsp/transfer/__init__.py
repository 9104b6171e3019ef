"""Channel transfer: from the N antennas that receive to all M that transmit."""
