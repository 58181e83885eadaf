"""A fault in Canada throws the western grid out of step, and a north-south split saves it.

Needs the dynamics extra. It writes wecc_fault.png.
"""

import andes

import pace_pl as pace

grid = pace.load_grid(andes.get_case("wecc/wecc.raw"))
event = pace.Event(andes.get_case("wecc/wecc_full.dyr"), fault=30, clear=0.3)

groups = pace.swing_groups(grid, pace.simulate_event(grid, event), 2)
plan = pace.solve(pace.Problem(grid, groups), method="exact", check=False)
dynamics = pace.check_stability(grid, event, plan.islands)

print(groups)
print("Open", ", ".join(f"{line.from_bus}-{line.to_bus}" for line in plan.open_branches))
print(dynamics)
pace.plot_swings(dynamics).savefig("wecc_fault.png", dpi=90)
