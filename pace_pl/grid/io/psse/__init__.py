"""Parse PSS/E cases, in RAW and RAWX files."""
