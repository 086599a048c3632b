"""Hydra entry point for `alsh reproduce`. --help lists its flags and config groups.

python scripts/reproduce.py 5.4 profile=cpu
"""

import sys

from alsh.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["reproduce", *sys.argv[1:]]))
