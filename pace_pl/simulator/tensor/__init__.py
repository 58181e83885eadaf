"""Methods for circuits too wide for a dense state."""
