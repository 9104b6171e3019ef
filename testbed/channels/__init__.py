"""Users' own channels, from files."""
