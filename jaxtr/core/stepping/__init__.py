"""The loop, one pass of it, and the stages that it runs in."""
