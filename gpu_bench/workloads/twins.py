"""Random problems on which a learned metric could change the answer.

Each is solved twice: with the options under test, and with precond="identity", whose steps stay in
the span of the gradients. The first run must end as well as the second.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp import minimize

LAYOUTS = "grid", "flat grid", "matrix", "vector"
KINDS = "null space", "projection", "frozen entries", "changed objective"

_Map = Callable[[Any], Any]

# The default may end this share of the decrease higher, this share of |x| further outside a
# constraint, and with an x that is this many times as long.
_GAP = {"float64": 1e-4, "float32": 3e-3}
_OUTSIDE = {"float64": 1e-5, "float32": 5e-3}
_LONGER = 2.0
_BUDGET = 3000


class _Operator(NamedTuple):
    """A symmetric matrix that suits a layout, and a projection that commutes with it."""

    shape: tuple[int, ...]
    times: _Map
    visible: _Map


def _filter(random: Any) -> _Operator:
    """A blur, or the root of a Laplacian, with periodic or free edges."""
    from scipy import fft

    sides = [(300, 700), (20, 44), (20, 44), (20, 44)][random.integers(4)]
    shape = tuple(random.integers(*sides, 1 if sides[0] > 100 else 2).tolist())
    is_periodic, waves = random.random() < 0.5, np.indices(shape)
    each = [k / m for k, m in zip(waves, shape, strict=True)]
    each = [np.minimum(k, 1 - k) if is_periodic else k / 2 for k in each]
    frequency = np.sqrt(np.sum(np.square(each), axis=0))
    is_blur, seen = random.random() < 0.5, frequency < random.uniform(0.15, 0.35)
    gain = 1 / (1 + (frequency / 0.05) ** 2) if is_blur else 2 * frequency + 0.02

    def by(factors: Any) -> _Map:
        if is_periodic:
            return lambda a: fft.ifftn(factors * fft.fftn(a)).real
        return lambda a: fft.idctn(factors * fft.dctn(a, norm="ortho"), norm="ortho")

    return _Operator(shape, by(gain), by(seen))


def _mixing(random: Any) -> _Operator:
    """A matrix on each side."""
    shape = tuple(random.integers(11, 22, 2).tolist())
    bases = [np.linalg.qr(random.normal(size=(m, m)))[0] for m in shape]

    def by(values: Callable[[int], Any]) -> _Map:
        left, right = (q * values(len(q)) @ q.T for q in bases)
        return lambda a: left @ a @ right

    return _Operator(
        shape, by(lambda m: np.geomspace(1, 0.12, m)), by(lambda m: np.arange(m) < 0.8 * m)
    )


def _scaling(random: Any) -> _Operator:
    """Variables in random units, which are weakly coupled."""
    n = int(random.integers(60, 300))
    units, seen = 10 ** random.uniform(-1.5, 0, n), random.random(n) < 0.8
    noise = random.normal(size=(n, n)) * np.equal.outer(seen, seen) * 0.1 / n**0.5
    roots = np.sqrt(units)
    matrix = roots[:, None] * (np.eye(n) + noise + noise.T) * roots
    return _Operator((n,), matrix.__matmul__, seen.__mul__)


def _random_projection(random: Any, shape: tuple[int, ...]) -> _Map:
    """It removes a few smooth or rough directions or a third of all, or ties entries in pairs."""
    n, way = int(np.prod(shape)), random.integers(4)
    if way == 3:
        partner, tied = np.arange(n), random.permutation(n)[: n // 4 * 2].reshape(2, -1)
        partner[tied] = tied[::-1]
        return lambda a: (a + a.ravel()[partner].reshape(shape)) / 2
    rows = random.normal(size=(min(n // 3, 60) if way == 2 else random.integers(1, 5), *shape))
    for axis in range(1, rows.ndim) if way == 0 else ():
        rows = np.cumsum(rows, axis)
    basis = np.linalg.qr(rows.reshape(len(rows), n).T)[0]
    return lambda a: a - (basis @ (basis.T @ a.ravel())).reshape(shape)


def _same(a: Any) -> Any:
    return a


class _Call(NamedTuple):
    """The residual is r = seen(times(x) - data), and the gradient is projected by `kept`."""

    times: _Map
    data: Any
    seen: _Map = _same
    kept: _Map = _same


def _calls(random: Any, kind: str, operator: _Operator) -> list[_Call]:
    shape, times, visible = operator
    noise = 10 ** random.uniform(-3, -1) * random.normal(size=shape)
    call = _Call(times, times(random.normal(size=shape) + 1) + noise)
    mask, way = (random.random(shape) < random.uniform(0.5, 0.98)).__mul__, random.integers(3)
    if kind == "null space":
        return [call._replace(seen=(visible, mask, _random_projection(random, shape))[way])]
    if kind == "projection":
        return [call._replace(kept=_random_projection(random, shape))]
    if kind == "frozen entries":  # from the start, or only in mid-run
        return [call] * bool(way) + [call._replace(kept=mask)]
    first = (_same, lambda a: a - a.mean(), lambda a: (a + np.flip(a)) / 2)[way]
    if random.random() < 0.3:
        times = (10 ** random.uniform(-1, 0, shape)).__mul__
    change = 10 ** random.uniform(-2, 1) * times(random.normal(size=shape) + 1)
    return [call._replace(kept=first), _Call(times, call.data + change)]


class Twin(NamedTuple):
    """f is the `factor` times the sum of r^2 / 2 + bend r^4 / 4, with x in this `unit`."""

    shape: tuple[int, ...]  # that `minimize` sees
    dtype: str
    unit: float
    factor: float
    bend: float
    calls: list[_Call]  # a later one resumes the one before
    cut: int  # the iterations of any call before the last

    @classmethod
    def draw(cls, seed: int, kind: str) -> "Twin":
        random, layout = np.random.default_rng([seed, KINDS.index(kind)]), LAYOUTS[seed % 4]
        operator = {"matrix": _mixing, "vector": _scaling}.get(layout, _filter)(random)
        return cls(
            (int(np.prod(operator.shape)),) if layout == "flat grid" else operator.shape,
            ("float64", "float32")[seed // 4 % 2],
            10 ** random.uniform(-3, 3),
            10 ** random.uniform(-3, 3),
            float(random.choice([0, 1, 10])),
            _calls(random, kind, operator),
            int(random.integers(10, 120)),
        )

    @property
    def neighbours(self) -> Any:
        """The edges along the axes of its data, whether or not its Hessian has them."""
        rows = np.arange(self.calls[0].data.size).reshape(self.calls[0].data.shape)
        ends = ([np.delete(rows, end, k).ravel() for k in range(rows.ndim)] for end in (0, -1))
        return np.stack(list(map(np.concatenate, ends)))

    def objective(self, x: Any, call: int = -1) -> tuple[Any, Any]:
        times, data, seen, kept = self.calls[call]
        r = seen(times(x.reshape(data.shape) / self.unit) - data)
        f, g = np.sum(r * r * (2 + self.bend * r * r)) / 4, times(seen(r + self.bend * r * r * r))
        g = self.factor / self.unit * kept(g)
        return x.dtype.type(self.factor * f), g.astype(x.dtype).reshape(x.shape)

    def _solved(self, **options: Any) -> tuple[Any, Any]:
        """The start of the last call, and its result."""
        x, state = np.zeros(self.shape, self.dtype), None
        if len(self.calls) > 1:
            first = minimize(self.objective, x, (0,), jac=True, maxiter=self.cut, **options)
            x, state = first.x, first.state
        return x, minimize(self.objective, x, jac=True, state=state, maxfev=_BUDGET, **options)

    @np.errstate(all="ignore")
    def verdict(self, **options: Any) -> tuple[str, float]:
        """The verdict, and the calls, as a share of the identity's."""
        start, own = self._solved(**options)
        # The identity goes on from the same point, since that decides where frozen entries stay.
        peer = minimize(self.objective, start, jac=True, maxfev=_BUDGET, precond="identity")
        first, f, best = (self.objective(x.astype(float))[0] for x in (0 * start, own.x, peer.x))
        _, data, _, kept = self.calls[-1]
        moves = [(x.astype(float) - start).reshape(data.shape) for x in (own.x, peer.x)]
        length, usual = (np.linalg.norm(x.astype(float)) for x in (own.x, peer.x))
        outside, its_outside = (np.linalg.norm(a - kept(a)) for a in moves)
        is_right = (
            f <= best + _GAP[self.dtype] * abs(first - best)
            and outside <= 10 * its_outside + _OUTSIDE[self.dtype] * usual
            and length <= _LONGER * usual
        )
        share = own.nfev / self._solved(precond="identity")[1].nfev
        if is_right:
            return "right" if own.success or not peer.success else "false failure", share
        return "false success" if own.success else "other failure", share
