from tests.mixtures import *  # noqa: F403
