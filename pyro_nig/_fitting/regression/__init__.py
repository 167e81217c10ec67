"""The search for clusters whose locations are linear in covariates; see ``docs/regression.md``."""

__all__: list[str] = []
