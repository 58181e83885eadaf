"""Remote jobs: their ledger, their submission and their billing."""
