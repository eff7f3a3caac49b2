"""Opening what earlier releases stored. It goes by names, and imports none of today's classes."""
