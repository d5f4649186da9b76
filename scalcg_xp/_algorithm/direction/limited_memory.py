"""The restart pairs of `scalcg+`, as the few small matrices that the host needs of them.

H is theta M updated by BFGS with each kept pair, oldest first. With the pairs as the columns of S
and Y, and R the part of S'Y whose s is no newer than its y, that is (Byrd, Nocedal and Schnabel)

    H = (I - S R^-T Y') theta M (I - Y R^-1 S')  +  S R^-T diag(R) R^-1 S'

Everything is in the order of the slots, so a pair that replaces another moves no number.
"""

from dataclasses import dataclass, field

import numpy as np

from scalcg_xp._algorithm.direction.step import Step
from scalcg_xp._vectors import NO_PAIRS, PairScales, Table


@dataclass
class LimitedMemory:
    order: list[int] = field(default_factory=list)  # the slots, oldest first
    # diag(R), corrected for the s and y of a pair being stored at different scales
    weights: Table = field(default_factory=lambda: np.zeros(0))
    inverse: Table = field(default_factory=lambda: np.zeros((0, 0)))  # of R
    yy: Table = field(default_factory=lambda: np.zeros((0, 0)))  # Y'MY

    def direction(
        self, k: Step, theta: float, products: Table
    ) -> tuple[tuple[float, float, float], Table, float]:
        """(18), -B(H, s, y) g. Returns its coefficients of Mg, My and d, those of each pair, and
        its slope.

        `products` is `InnerProducts.pairs`, whose g and y are those of the trial, before any slide.
        """
        along_s, stretch = k.gs / k.ys, 1 + k.slide
        of_y = k.slide - along_s * stretch  # u = g - along_s y, in the trial's g and y
        ymu = k.gy - along_s * k.yy
        yhu, uhu = theta * ymu, theta * (k.gg - along_s * (k.gy + ymu))
        of_pairs = NO_PAIRS[:2]
        if self.order:
            with_u = of_y * products[1::2]
            with_u += products[0::2]
            of_pairs = self.coefficients(theta, with_u[0], with_u[1])
            # The pairs' part of -Hu, times g and times y
            (sg, _), (sy, _), (_, yg), (_, yy) = products.dot(of_pairs.T).tolist()
            yhu -= stretch * (sy + yy)
            uhu -= sg + yg + of_y * (sy + yy)
        of_s = yhu / k.ys - along_s
        return (-theta, -theta * of_y, of_s * k.alpha), of_pairs, -uhu - along_s * k.gs

    def coefficients(self, theta: float, su: Table, ymu: Table) -> Table:
        """How much of each s_i and M y_i is in -Hu, given each s_i.u and y_i.Mu."""
        both = np.empty((2, len(su)))
        a = self.inverse.dot(su)
        inner = ymu - self.yy.dot(a)
        inner *= theta
        inner -= self.weights * a
        inner.dot(self.inverse, both[0])
        np.multiply(a, theta, both[1])
        return both

    def add(
        self, slot: int, products: Table, factor: float, sy: float, yy: float, weight: float
    ) -> None:
        """Take in a pair. `factor` times `products` are its y's with the s_i and the y_i."""
        order = self.order
        if slot == len(order):
            self._resize(slot + 1)
            known, products = products, np.zeros((2, slot + 1))
            products[:, :slot] = known
        else:
            order.remove(slot)
        order.append(slot)
        with_s, with_y = products[0], factor * products[1]
        # Dropping the oldest pair drops a row and a column of R, and the same of its inverse. Its
        # column has only the entry on the diagonal.
        inverse = self.inverse
        inverse[slot] = 0
        column = inverse.dot(with_s)
        column *= -factor / sy
        column[slot], with_y[slot], self.weights[slot] = 1 / sy, yy, weight
        inverse[:, slot] = column
        self.yy[slot] = self.yy[:, slot] = with_y

    def scales(self) -> PairScales:
        of_y = self.weights**-0.5
        of_s = np.diag(self.inverse) / of_y
        return {k: (of_s[k], of_y[k]) for k in self.order if 0 < of_s[k] * of_y[k] < np.inf}

    def keep_only(self, slots: list[int]) -> None:
        """These, which must be a run of consecutive ages, become slots 0, 1, ..."""
        self.order = [slots.index(slot) for slot in self.order if slot in slots]
        both = np.ix_(slots, slots)
        self.weights, self.inverse, self.yy = self.weights[slots], self.inverse[both], self.yy[both]

    def _resize(self, count: int) -> None:
        weights, inverse, yy = np.zeros(count), np.zeros((count, count)), np.zeros((count, count))
        weights[:-1], inverse[:-1, :-1], yy[:-1, :-1] = self.weights, self.inverse, self.yy
        self.weights, self.inverse, self.yy = weights, inverse, yy
