import pytest
from hypothesis import given, settings

from pace_pl.islanding.milp import solve_exact
from tests.strategies import brute_force, problems


@settings(max_examples=150)
@given(problems(max_buses=10, max_min_size=4))
def test_matches_brute_force(problem):
    certificate, optimum = solve_exact(problem.working), brute_force(problem)
    if optimum is None:
        assert (certificate.status, certificate.labels) == ("infeasible", None)
    else:
        assert certificate.status == "optimal"
        assert certificate.cut_mw == certificate.bound_mw == pytest.approx(optimum)
        assert problem.broken_rules(problem.bus_islands(certificate.labels)) == []
