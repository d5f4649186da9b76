"""Python runs this as it starts, in the environment that `activation.environment` gives."""

from tests.simulator import activate

activate()
