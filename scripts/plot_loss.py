"""`alsh plot-loss` as a script."""

import sys

from alsh.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["plot-loss", *sys.argv[1:]]))
