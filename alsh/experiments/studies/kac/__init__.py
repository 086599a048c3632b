"""Parker-Holder and Gass, hashing pipelines."""
