"""Rules for the radius."""
