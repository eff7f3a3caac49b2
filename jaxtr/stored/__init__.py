"""Opening what earlier releases stored. It goes by the names of fields."""
