"""A fit as a file. ``docs/model-file.md`` describes the format."""

__all__: list[str] = []
