"""Small grids of our own."""

from pathlib import Path

import numpy as np

FAULTS = Path(__file__).parents[1] / "data" / "faults"
RING = """function mpc = ring
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	10	3	0	0	0	0	1	1	0	110	1	1.1	0.9;
	20	1	60	20	0	0	1	1	0	110	1	1.1	0.9;
	35	2	0	0	0	0	1	1	0	110	1	1.1	0.9;
	40	1	50	10	0	0	1	1	0	110	1	1.1	0.9;
];
mpc.gen = [
	10	0	0	80	-80	1.02	100	1	150	0;
	35	45	0	60	-60	1.01	100	1	90	0;
];
mpc.branch = [
	10	20	0.01	0.1	0.02	100	0	0	0	0	1	-360	360;
	20	35	0.02	0.2	0.02	100	0	0	0	0	1	-360	360;
	35	40	0.01	0.1	0.02	100	0	0	0	0	1	-360	360;
	40	10	0.02	0.2	0.02	100	0	0	0	0	1	-360	360;
];
mpc.bus_name = {
	'Köln';
	'Mill, East';
	'St John''s 50%';
	'Łódź';
};
"""


def flows(grid):
    return [branch.flow_mw for branch in grid.branches]


def case_of(loads, units, lines):
    """A PYPOWER dict from {bus: MW}, {bus: MW} and (from, to, x). The first unit is the slack."""
    kinds = dict.fromkeys(units, 2) | {next(iter(units)): 3}
    numbers = sorted({bus for line in lines for bus in line[:2]} | set(loads))
    rest = [0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]
    return {
        "baseMVA": 100,
        "bus": np.array([[n, kinds.get(n, 1), loads.get(n, 0), *rest] for n in numbers]),
        "gen": np.array([[n, p, 0, 900, -900, 1.0, 100, 1, 900, 0] for n, p in units.items()]),
        "branch": np.array([[a, b, 0, x, 0, 0, 0, 0, 0, 0, 1, -360, 360] for a, b, x in lines]),
    }  # fmt: skip


def chain_net():
    """Buses 0 to 3 in a row: an external grid, 20 MW of load, a 22 MW unit, 15 MW of load."""
    import pandapower as pp

    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, 110)
    pp.create_ext_grid(net, 0)
    pp.create_gen(net, 2, 20, max_p_mw=22, slack_weight=1)
    pp.create_loads(net, [1, 3], [20, 15])
    for bus in range(3):
        pp.create_line_from_parameters(net, bus, bus + 1, 10, 0.1, 0.4, 9, 0.6)
    return net


def substation(winding_switch=False):
    """A three-winding transformer, a ring of bus couplers, an open line and a spare bus."""
    import pandapower as pp

    net = pp.create_empty_network(name="substation")
    kv = {3: 110, 5: 110, 6: 110, 8: 110, 11: 20, 12: 20, 20: 10, 21: 10, 30: 20}
    for index, vn_kv in kv.items():
        pp.create_bus(net, vn_kv, name=f"B{index}", index=index, geodata=(index, -index))
    pp.create_ext_grid(net, 3, vm_pu=1.02)
    pp.create_gen(net, 12, 6, vm_pu=1.01, max_p_mw=30, sn_mva=35)
    pp.create_gen(net, 21, 3, vm_pu=1.0, max_p_mw=15)
    pp.create_sgen(net, 6, 2)
    pp.create_shunt(net, 6, q_mvar=1, p_mw=0.5)
    for bus, p_mw in {5: 4, 8: 7, 11: 9, 12: 2, 20: 5, 21: 1}.items():
        pp.create_load(net, bus, p_mw, p_mw / 5)
    pp.create_line(net, 3, 5, 10, "149-AL1/24-ST1A 110.0", name="=Feeder", index=4)
    pp.create_line(net, 3, 8, 10, "149-AL1/24-ST1A 110.0", name="Spare", index=7)
    pp.create_line(net, 11, 12, 2, "NA2XS2Y 1x240 RM/25 12/20 kV", index=9)
    pp.create_line(net, 20, 21, 1, "NA2XS2Y 1x240 RM/25 12/20 kV", index=10)
    pp.create_transformer3w(net, 8, 11, 20, "63/25/38 MVA 110/20/10 kV", name="T1", index=2)
    for index, ends in enumerate([(5, 6), (6, 8), (5, 8)], 40):
        pp.create_switch(net, *ends, "b", name=f"Q{index}", index=index)
    pp.create_switch(net, 8, 7, "l", closed=False, index=50)
    pp.create_switch(net, 12, 30, "b", closed=False, index=51)
    if winding_switch:
        pp.create_switch(net, 20, 2, "t3", name="T1 lv breaker", index=52)
    return net
