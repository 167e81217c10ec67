"""Sources of rows, and passes over them."""

__all__: list[str] = []
