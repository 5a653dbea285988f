"""Compare off-policy prediction algorithms."""
