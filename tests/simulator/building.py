"""Small shared libraries from C text, and other results that are worth keeping on disk."""

import ctypes
import hashlib
import json
import subprocess
import tempfile
from pathlib import Path

from tests.simulator.settings import CACHE


def _cached(key, suffix, make):
    """The file that `make(path)` writes. Processes may race for it, since it appears whole."""
    path = CACHE / "built" / (hashlib.sha1(key.encode()).hexdigest() + suffix)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            made = Path(folder, "made")
            make(made)
            made.replace(path)
    return path


def compiled(key, source, *flags):
    """The library of the C text that `source()` gives. The key must decide that text."""

    def make(path):
        command = "gcc", "-shared", "-fPIC", "-w", "-pipe", "-xc", "-", "-o", path, *flags
        job = subprocess.run(command, input=source(), text=True, capture_output=True)
        if job.returncode:
            raise RuntimeError(f"gcc failed:\n{job.stderr[:3000]}")

    return ctypes.CDLL(str(_cached(key + str(flags), ".so", make)))


def remembered(key, files, find):
    """What `find()` gives, as JSON, until one of the files changes."""
    key += str([(str(file), file.stat().st_size) for file in files])
    path = _cached(key, ".json", lambda path: path.write_text(json.dumps(find())))
    return json.loads(path.read_text())
