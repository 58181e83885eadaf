"""The depth-1 landscape of MaxCut on 60 nodes, written to the folder `maxcut`."""

import networkx as nx
import pennylane as qml

import pace_pl as pace

graph = nx.random_regular_graph(3, 60, seed=1)
hamiltonian, _ = qml.qaoa.maxcut(graph)  # minus the size of the cut

data = pace.studies.landscape({"MaxCut": hamiltonian}, points=48)
pace.save_study(data, "maxcut")

share = -float(data["cost"].min()) / graph.number_of_edges()
print(f"At the best angles {share:.1%} of the edges are cut")
assert 0.68 < share < 0.70  # 69.2% on a cubic graph with no triangle
