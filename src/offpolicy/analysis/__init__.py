"""What the tables mean: statistics and exact solutions."""
