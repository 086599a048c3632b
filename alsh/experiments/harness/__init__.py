"""What the studies share: running, timing, peers, models, tables and figures."""
