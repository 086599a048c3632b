"""Hydra entry point for `alsh sweep`. --help lists its flags and config groups.

python scripts/sweep.py selector=vote 'selector.bits=range(4,7)'
"""

import sys

from alsh.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["sweep", *sys.argv[1:]]))
