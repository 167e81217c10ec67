"""From a cytometer's channels to the values that are modelled."""
