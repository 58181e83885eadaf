"""Reference optima and energies, by name."""

import json
from pathlib import Path

DATA = Path(__file__).parent / "data"
CASES = {case["case"]: case for case in json.loads((DATA / "cases.json").read_text())}
ISING = {model["name"]: model for model in json.loads((DATA / "ising.json").read_text())}
