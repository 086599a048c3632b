"""The commit of the code that is running, for records and for W&B."""

import subprocess
from functools import cache
from pathlib import Path


@cache
def current_commit() -> str | None:
    """With "-dirty" if the code or the configs have changed since. None outside a checkout."""
    root = Path(__file__).resolve().parents[2]
    if not (root / ".git").exists():  # an install may lie inside some other project's checkout
        return None

    def git(*words: str) -> str:
        return subprocess.check_output(
            ["git", *words], cwd=root, text=True, stderr=subprocess.DEVNULL
        )

    try:
        changed = git("status", "--porcelain", "--", "alsh", "conf")
        return git("rev-parse", "HEAD").strip() + "-dirty" * bool(changed)
    except (OSError, subprocess.CalledProcessError):
        return None


def short_commit(commit: str | None) -> str:
    return f"{commit[:7]}{commit[40:]}" if commit else "an unrecorded commit"
