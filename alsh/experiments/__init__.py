"""Data, models, training, studies and their harness. Needs the `experiments` extra."""

import sys

from alsh.experiments._moved import MovedModules

sys.meta_path.append(MovedModules())
