import subprocess
import sys
from pathlib import Path


def test_solves_inside_shard_map_and_on_sharded_data():
    command, root = [sys.executable, "-m", "tests.driver.on_shards"], Path(__file__).parents[2]
    ended = subprocess.run(command, cwd=root, capture_output=True, text=True)
    assert "All checks passed." in ended.stdout, ended.stderr
