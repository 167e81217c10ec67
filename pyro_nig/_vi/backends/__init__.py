"""The local step over rows in memory: in torch, and in the compiled kernel."""

__all__: list[str] = []
