"""The pace.exact device. It knows circuits, and nothing of grids."""
