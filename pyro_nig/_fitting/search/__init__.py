"""The search for the components, and for the clusters that they make."""

__all__: list[str] = []
