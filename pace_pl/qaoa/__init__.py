"""The ansatz, the losses and the loops, for any diagonal Hamiltonian."""
