"""The estimator's limits, checked here so that a refusal need not wait for torch to load."""

from argparse import Namespace

MAX_COMPONENTS, MAX_COLUMNS = 500, 20_000


def check_counts(arguments: Namespace) -> None:
    for name in ("max_components", "n_components"):
        if (count := getattr(arguments, name, None) or 0) > MAX_COMPONENTS:
            flag = f"--{name.replace('_', '-')}"
            raise ValueError(f"{flag} must be an integer from 1 to {MAX_COMPONENTS}; got {count}")
