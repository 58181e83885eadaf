"""Read and write PSS/E, CGMES, UCTE and IIDM models through pypowsybl."""
