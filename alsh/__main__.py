"""`python -m alsh`, which is also how torchrun starts it."""

from alsh.cli import main

raise SystemExit(main())
