"""The live view and the report: one set of pictures, served or written to a file."""
