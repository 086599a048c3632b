"""A folder for each paper, and in it a module for each study, with `measure` and `report`."""
