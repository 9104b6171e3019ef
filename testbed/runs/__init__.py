"""Many frames: running them, scoring them and adding up their figures."""
