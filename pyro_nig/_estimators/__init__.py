"""scikit-learn front ends. Import them from `pyro_nig` itself."""

__all__: list[str] = []
