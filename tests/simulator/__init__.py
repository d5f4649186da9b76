"""A simulated CUDA device, on which the unchanged CuPy wheel runs without a GPU.

docs/simulator.md says what is real in it, what it catches and what it cannot show.
"""

from tests.simulator.activation import activate, environment, is_chosen, obstacle
from tests.simulator.events import recording
from tests.simulator.settings import settings

__all__ = ["activate", "environment", "is_chosen", "obstacle", "recording", "settings"]
