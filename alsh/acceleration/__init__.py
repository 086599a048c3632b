"""`accelerate`: trading a measured share of agreement for speed, and saving the result."""
