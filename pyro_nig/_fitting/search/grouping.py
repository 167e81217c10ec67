from pyro_nig._fitting.search.merge_tree import WIDEST_MARGIN  # noqa: F401
