"""Runs the notebooks in place, without the timestamps that would change on every run."""

from pathlib import Path

import nbclient
import nbformat

for path in sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb")):
    book = nbformat.read(path, 4)
    nbclient.execute(book, cwd=str(path.parent), record_timing=False, coalesce_streams=True)
    nbformat.write(book, path)
