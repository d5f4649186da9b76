"""cuRAND, for the functions of `cupy.random`. The numbers are NumPy's."""

import numpy as np

from tests.simulator.libraries.common import streams
from tests.simulator.linking import entry, succeed
from tests.simulator.memory import view
from tests.simulator.runtime import new_handle, note_here, objects

entry("p", "curandCreateGenerator")(new_handle)
entry("pp", "curandSetStream")(streams.__setitem__)
succeed("curandSetGeneratorOffset", "curandDestroyGenerator")


@entry("pp", "curandSetPseudoRandomGeneratorSeed")
def _set_seed(generator, seed):
    objects[generator] = np.random.default_rng(seed)


def _draws(name, more_signature, dtype, method, *fixed):
    @entry("ppq" + more_signature, name)
    def draw(generator, to, n, *terms):
        note_here("library", name, 0, streams[generator])
        view(to, dtype, n)[...] = getattr(objects[generator], method)(*fixed, *terms, size=n)


_draws("curandGenerate", "", "I", "integers", 2**32)
_draws("curandGenerateUniform", "", "f", "random")
_draws("curandGenerateUniformDouble", "", "d", "random")
_draws("curandGenerateNormal", "ff", "f", "normal")
_draws("curandGenerateNormalDouble", "dd", "d", "normal")
