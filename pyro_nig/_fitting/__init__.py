"""From rows and options to a fit. `whole.fit` is the way in."""

__all__: list[str] = []
