"""What the tables mean: exact solutions, statistics and the claims of the paper."""
