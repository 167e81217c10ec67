"""Which columns of a table are modelled, and their cells as numbers or labels."""
