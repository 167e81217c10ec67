"""Fits to rows that are sharded, streamed, or too many to finish in one go."""

__all__: list[str] = []
