"""Jobs on a paid service: their ledger, their submission and their billing."""
