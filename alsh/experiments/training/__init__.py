"""One training loop, with resumable runs, schedules and tracking."""
