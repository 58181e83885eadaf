"""The rules of presolve. docs/presolve.md proves each one."""
