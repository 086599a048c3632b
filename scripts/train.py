"""Hydra entry point for `alsh train`. --help lists its flags and config groups.

python scripts/train.py selector=vote selector.keep=0.6
"""

import sys

from alsh.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
