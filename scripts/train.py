"""`alsh train` as a script, for launchers that take a file: torchrun and W&B agents."""

import sys

from alsh.cli import main

if __name__ == "__main__":
    raise SystemExit(main(["train", *sys.argv[1:]]))
