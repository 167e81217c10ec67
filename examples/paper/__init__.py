"""Reruns of the paper's studies: ``python -m examples.paper``."""
