"""Optimal control of a quantum system."""

from typing import Any

import numpy as np

from gpu_bench.workloads.field.workload import Workload
from scalcg_xp import Bounds


def quantum_gate(slots: int = 30) -> Workload:
    """GRAPE in QuTiP: four bounded pulses that make two coupled qubits do a Fourier transform."""
    import qutip
    from qutip_qtrl.pulseoptim import create_pulse_optimizer

    x, y, z, one = qutip.sigmax(), qutip.sigmay(), qutip.sigmaz(), qutip.qeye(2)
    drift: Any = sum(qutip.tensor(spin, spin) for spin in (x, y, z)) / 2
    controls = [qutip.tensor(*pair) / 2 for pair in ((x, one), (y, one), (one, x), (one, y))]
    gate = qutip.Qobj(1j ** np.outer(range(4), range(4)) / 2, dims=drift.dims)
    grape = create_pulse_optimizer(
        drift, controls, qutip.tensor(one, one), gate, slots, 6.0, dyn_type="UNIT"
    )
    dynamics, shape = grape.dynamics, (slots, len(controls))
    dynamics.initialize_controls(np.zeros(shape))

    def objective(pulses: Any) -> tuple[float, Any]:
        dynamics.update_ctrl_amps(pulses.reshape(shape).copy())
        fidelity = dynamics.fid_computer
        return fidelity.get_fid_err(), fidelity.get_fid_err_gradient().ravel().copy()

    def start(seed: int) -> Any:
        return np.random.default_rng(seed).uniform(-1, 1, slots * len(controls))

    return Workload(objective, start, 200, Bounds(-2.0, 2.0), starts=9)
