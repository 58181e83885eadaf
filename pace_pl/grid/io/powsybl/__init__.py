"""PSS/E, CGMES, UCTE and IIDM models, read and written by pypowsybl."""
