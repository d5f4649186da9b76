"""What the host has asked of the device.

| kind                   | name                     | amount                                   |
| ---------------------- | ------------------------ | ---------------------------------------- |
| launch                 | the kernel's declaration | bytes of global memory, cached or not    |
| library                | a function of NVIDIA's   | bytes, for a reduction or a transform    |
| copy, memset           |                          | bytes, within the device                 |
| upload, download       |                          | bytes                                    |
| sync                   | what was waited for      |                                          |
| malloc, refusal        |                          | bytes, asked of the driver by the pool   |
| plan                   | the lengths of an FFT    |                                          |
| nvrtc                  | the kernels compiled     | seconds of the CPU                       |
| fault                  | the C function           |                                          |
"""

import atexit
import json
import os
import re
from contextlib import contextmanager
from typing import NamedTuple


class Event(NamedTuple):
    kind: str
    name: str = ""
    amount: float = 0
    device: int = 0
    stream: int = 0
    blocks: int = 0  # that share the work; 0 where a library keeps that to itself
    parameters: tuple = ()  # of a kernel, the bytes of each

    @property
    def kernel(self):
        """Its bare name: `measure` for `void measure<float, float>(long long, ...)`."""
        return re.match(r"(?:void )?(\w*)", self.name)[1]


class Events(list):
    def of(self, *kinds):
        return Events(event for event in self if event.kind in kinds)

    @property
    def launches(self):
        """All work on the device. A library's call counts as one, however many it takes there."""
        return self.of("launch", "library", "copy", "memset")

    @property
    def amounts(self):
        return [event.amount for event in self]

    def take(self):
        """Those so far, which then leave this list."""
        taken = Events(self)
        self.clear()
        return taken


_recordings = {}


def note(*fields, **named):
    for events in list(_recordings.values()):
        events.append(Event(*fields, **named))


@contextmanager
def recording():
    """Gives a list that receives each event."""
    events = Events()
    _recordings[id(events)] = events
    try:
        yield events
    finally:
        del _recordings[id(events)]


def log_if_asked():
    """Add this process's events, as it ends, to the file that CUDA_SIM_LOG names."""
    if not (path := os.environ.get("CUDA_SIM_LOG")):
        return
    events = _recordings[path] = Events()

    @atexit.register
    def write():
        with open(path, "a") as file:
            file.write(json.dumps(events) + "\n")


def read_log(path):
    lines = path.read_text().splitlines() if path.exists() else []
    return Events(Event(*fields) for line in lines for fields in json.loads(line))
