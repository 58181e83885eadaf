"""The QNode, its objectives, and the loops that train it."""
