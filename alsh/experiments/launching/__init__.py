"""Starting commands as Hydra applications: single jobs, sweeps and searches."""
