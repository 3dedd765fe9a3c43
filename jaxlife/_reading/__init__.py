"""Read a sample from a file, as people really save them."""
