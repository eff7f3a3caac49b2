"""From the user's call to a running loop."""
