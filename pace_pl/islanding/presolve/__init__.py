"""Presolve, which shrinks a problem and keeps its optimum. docs/presolve.md has the proofs."""
