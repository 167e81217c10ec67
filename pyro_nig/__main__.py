"""``python -m pyro_nig`` is the ``pyro-nig`` command."""

import sys

from pyro_nig.cli import main

if __name__ == "__main__":
    sys.exit(main())
