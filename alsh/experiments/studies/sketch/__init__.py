"""Liu, Coleman and Shrivastava, Representer Sketch."""
