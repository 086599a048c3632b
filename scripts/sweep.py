"""`alsh sweep` as a script."""

import sys

from alsh.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["sweep", *sys.argv[1:]]))
