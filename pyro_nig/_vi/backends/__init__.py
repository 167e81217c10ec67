"""The steps of CAVI over rows in memory: in torch, in the compiled kernel and on a device.

`select.choose` decides among them.
"""

__all__: list[str] = []
