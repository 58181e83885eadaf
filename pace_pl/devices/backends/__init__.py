"""Back ends: the places where circuits can be sampled."""
