"""`pace-pl devices`: list the device strings, with no credentials or network."""

import json
import textwrap
from argparse import Namespace

from pace_pl.devices.names import ENTRIES, noise_models, plugin_names, runs_remotely

FORMAT = 1


def run(args: Namespace) -> int:
    listed = {entry.device for entry in ENTRIES}
    plugins = [name for name in plugin_names() if name not in listed and not runs_remotely(name)]
    if args.json:
        document = {
            "format": FORMAT,
            "devices": [entry.to_dict() for entry in ENTRIES],
            "noise_models": noise_models(),
            "other_plugins": plugins,
        }
        print(json.dumps(document, indent=2))
        return 0
    print(f"{'Device':<20}{'Kind':<23}About")
    for entry in ENTRIES:
        kind = f"{entry.kind}, paid" if entry.paid else entry.kind
        about = f"needs: {entry.install}" if entry.install else entry.description
        print(f"{entry.device:<20}{kind:<23}{about}")
    for title, names in (("Noise models", noise_models()), ("Other PennyLane devices", plugins)):
        if names:
            print(f"\n{textwrap.fill(f'{title}: ' + ', '.join(names), 100)}")
    print("\nOptions follow the name: ibm:fake_marrakesh?optimization_level=3&mitigate=true")
    return 0
