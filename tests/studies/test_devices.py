import socket
import subprocess
import sys
import time
from pathlib import Path


def run_together(folder, *argument_lists):
    command = [sys.executable, "-m", "tests.studies.on_devices"]
    logs = [folder / f"{rank}.log" for rank in range(len(argument_lists))]
    processes = []
    try:
        for log, arguments in zip(logs, argument_lists, strict=True):
            with log.open("w") as file:
                options = {"cwd": Path(__file__).parents[2], "stdout": file, "stderr": file}
                processes.append(subprocess.Popen([*command, *map(str, arguments)], **options))
        # If one fails, the other would wait for it for minutes.
        deadline = time.monotonic() + 600
        while None in (codes := [process.poll() for process in processes]) and not any(codes):
            assert time.monotonic() < deadline, "The processes hang."
            time.sleep(0.1)
    finally:
        for process in processes:
            process.kill()
            process.wait()
    output = "\n".join(log.read_text() for log in logs)
    assert not any(codes) and output.count("All checks passed.") == len(logs), output


def test_four_devices_in_one_process(tmp_path):
    run_together(tmp_path, ())


def test_time_limits_and_checkpoints_on_a_mesh(tmp_path):
    run_together(tmp_path, ("pausing",))


def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    run_together(tmp_path, (port, 0), (port, 1))
