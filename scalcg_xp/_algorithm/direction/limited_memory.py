"""The restart pairs of `scalcg+`, as the few small matrices that the host needs of them.

H is theta M updated by BFGS with each kept pair, oldest first. With the pairs as the columns of S
and Y, and R the part of S'Y whose s is no newer than its y, that is (Byrd, Nocedal and Schnabel)

    H = (I - S R^-T Y') theta M (I - Y R^-1 S')  +  S R^-T diag(R) R^-1 S'

Everything is in the order of the slots, so a pair that replaces another moves no number.
"""

from dataclasses import dataclass, field

import numpy as np

from scalcg_xp._algorithm.direction.step import Step
from scalcg_xp._vectors import NO_PAIRS, Table


@dataclass
class LimitedMemory:
    order: list[int] = field(default_factory=list)  # the slots, oldest first
    # diag(R), corrected for the s and y of a pair being stored at different scales
    weights: Table = field(default_factory=lambda: np.zeros(0))
    inverse: Table = field(default_factory=lambda: np.zeros((0, 0)))  # of R
    yy: Table = field(default_factory=lambda: np.zeros((0, 0)))  # Y'MY

    @np.errstate(all="ignore")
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
            of_pairs = self.coefficients(theta, products[0::2] + of_y * products[1::2])
            # The pairs' part of -Hu, times g and times y
            (sg, _), (sy, _), (_, yg), (_, yy) = products.dot(of_pairs.T).tolist()
            yhu -= stretch * (sy + yy)
            uhu -= sg + yg + of_y * (sy + yy)
        of_s = yhu / k.ys - along_s
        return (-theta, -theta * of_y, of_s * k.alpha), of_pairs, -uhu - along_s * k.gs

    def coefficients(self, theta: float, with_u: Table) -> Table:
        """How much of each s_i and M y_i is in -Hu, given the rows s_i.u and y_i.Mu."""
        a = self.inverse.dot(with_u[0])
        scaled = theta * a
        inner = theta * with_u[1] - self.yy.dot(scaled) - self.weights * a
        return np.array((inner.dot(self.inverse), scaled))

    @np.errstate(all="ignore")
    def add(self, slot: int, products: Table, sy: float, yy: float, weight: float) -> None:
        """Take in a pair, given its y's products with the s_i and the y_i, and its own."""
        count = len(self.order)
        if slot == count:
            self._resize(count + 1)
        else:
            self.order.remove(slot)
            # Dropping the oldest pair drops a row and a column of R, and the same of its inverse.
            self.inverse[slot] = self.inverse[:, slot] = 0
        self.order.append(slot)
        self.inverse[:, slot] = self.inverse[:, :count].dot(products[0]) * (-1 / sy)
        self.yy[slot, :count] = self.yy[:count, slot] = products[1]
        self.inverse[slot, slot], self.yy[slot, slot], self.weights[slot] = 1 / sy, yy, weight

    def keep_only(self, slots: list[int]) -> None:
        """These, which must be a run of consecutive ages, become slots 0, 1, ..."""
        self.order = [slots.index(slot) for slot in self.order if slot in slots]
        both = np.ix_(slots, slots)
        self.weights, self.inverse, self.yy = self.weights[slots], self.inverse[both], self.yy[both]

    def _resize(self, count: int) -> None:
        weights, inverse, yy = np.zeros(count), np.zeros((count, count)), np.zeros((count, count))
        weights[:-1], inverse[:-1, :-1], yy[:-1, :-1] = self.weights, self.inverse, self.yy
        self.weights, self.inverse, self.yy = weights, inverse, yy
