"""The classical problem: working graph, rules, repair and the exact solver."""
