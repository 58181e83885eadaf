"""One string becomes a back end that samples circuits."""
