"""Works out statistics and exact solutions from the tables."""
