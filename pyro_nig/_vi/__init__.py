"""The closed-form maths of the mixture, as pure functions and immutable records of tensors.

Nothing here is public, holds Pyro state or does I/O. Shapes use ``G`` for components, ``d`` for
columns and ``(B, p, p)`` for a block-diagonal matrix (see `blocks`). Leading axes, written
``...``, hold candidate fits that advance together. ``docs/maths.md`` derives the formulas.
"""

__all__: list[str] = []
