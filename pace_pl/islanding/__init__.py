"""The classical side of islanding: the problem, its rules, its solvers and the AC check."""
