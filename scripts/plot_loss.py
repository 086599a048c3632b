"""Hydra entry point for `alsh plot-loss`. --help lists its flags and config groups.

python scripts/plot_loss.py profile=cpu --smooth 0.8
"""

import sys

from alsh.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["plot-loss", *sys.argv[1:]]))
