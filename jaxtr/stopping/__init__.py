"""When a run ends, and the verdict on it. Start reading at `verdict.py`."""
