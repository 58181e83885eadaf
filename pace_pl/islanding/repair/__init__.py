"""The compiled local search behind repair. Each module is one kind of move."""
