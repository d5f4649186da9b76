"""Run a command on the simulated device, and print what it asked of that device."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.simulator import environment, events, obstacle


def main():
    parser = argparse.ArgumentParser("python -m tests.simulator", description=__doc__)
    parser.add_argument("--cold", action="store_true", help="start with an empty cache of CuPy's")
    parser.add_argument("command", nargs=argparse.REMAINDER, help="such as: python script.py")
    arguments = parser.parse_args()
    if not arguments.command:
        parser.error("name a command, such as: python examples/gpu_workflow.py")
    if reason := obstacle():
        parser.exit(1, f"Cannot simulate a device: {reason}.\n")
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "events")
        cache = {"CUDA_SIM_CUPY_CACHE": Path(folder, "cupy")} if arguments.cold else {}
        job = subprocess.run(arguments.command, env=environment(CUDA_SIM_LOG=log, **cache))
        found = events.read_log(log)
    compilations = found.of("nvrtc")
    seconds = sum(event.amount for event in compilations)
    print(
        f"On the simulated device, not a GPU: {len(found.launches)} launches, "
        f"{len(found.of('download'))} downloads, {len(found.of('upload'))} uploads, "
        f"{len(found.of('plan'))} FFT plans, "
        f"{len(compilations)} compilations in {seconds:.1f} s of NVRTC.",
        file=sys.stderr,
    )
    return job.returncode


sys.exit(main())
