"""Stop a run, and carry on from its checkpoint as if it had never stopped."""

import tempfile
from pathlib import Path

from scalcg_xp import get_backend, minimize, problems

xp = get_backend("auto")
problem = problems.get("bearing", n=10_000, xp=xp)

with tempfile.TemporaryDirectory() as folder:
    checkpoint = Path(folder, "bearing.npz")
    first = minimize(problem, problem.x0, jac=True, checkpoint=checkpoint, maxiter=100)
    print(f"iteration {first.nit}: {first.message}")

    # The file exists now, so the same call resumes, in this process or in another.
    second = minimize(problem, problem.x0, jac=True, checkpoint=checkpoint)
    print(f"iteration {second.nit}: {second.message}")

straight = minimize(problem, problem.x0, jac=True)
print("same x as in one go:", bool(xp.all(second.x == straight.x)))
