"""The indicator algebra, and the Hamiltonians that it builds."""
