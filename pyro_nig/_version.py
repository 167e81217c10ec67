"""The version, apart from the package's face so that every floor may read it."""

__version__ = "0.2.0"
