"""`alsh reproduce` as a script."""

import sys

from alsh.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["reproduce", *sys.argv[1:]]))
