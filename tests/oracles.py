"""The paper's corridor by bisection and closed forms. Nothing here uses Pyomo, Ipopt or hovtcs."""

from dataclasses import dataclass

from scipy.optimize import brentq


@dataclass(frozen=True)
class Corridor:
    commuters: float = 10000
    capacity: float = 6000
    carpool_time: float = 30
    free_flow_time: float = 30
    bpr_alpha: float = 0.15
    bpr_beta: float = 4
    occupancy: float = 2

    def running(self, cars, share):
        load = cars / (share * self.capacity) if cars else 0
        return self.free_flow_time * (1 + self.bpr_alpha * load**self.bpr_beta)

    def times(self, ratio, n):
        return self.running(self.commuters - n, 1 - ratio), self.running(
            n / self.occupancy, ratio
        ) + self.carpool_time

    def total(self, ratio, n):
        lov, hov = self.times(ratio, n)
        return (self.commuters - n) * lov + n * hov

    def equilibrium(self, ratio, k1=1, k2=1):
        """Carpoolers and the least clearing price, or None with too few credits."""
        everyone = self.commuters

        def gap(n):
            lov, hov = self.times(ratio, n)
            return hov - lov

        if ratio in (0, 1):
            return (ratio * everyone, 0) if (k2 if ratio else k1) <= 1 else None
        if min(k1, k2) > 1:
            return None
        if gap(0) >= 0 or gap(everyone) <= 0:
            n = 0 if gap(0) >= 0 else everyone
        else:
            n = brentq(gap, 0, everyone, xtol=1e-15 * everyone, rtol=1e-15)
        if (k1 - 1) * (everyone - n) + (k2 - 1) * n <= 0:
            return n, 0
        n = everyone * (k1 - 1) / (k1 - k2)
        return n, gap(n) / (k1 - k2)

    def optimum(self, policy):
        """Total time, ratio and carpoolers. With credits it is the system optimum."""
        everyone, beta = self.commuters, self.bpr_beta
        if policy == "hov":
            return min((self.total(r, r * everyone), r, r * everyone) for r in (0, 1))
        a = self.occupancy ** (-beta / (beta + 1))
        unit = self.free_flow_time * self.bpr_alpha * (beta + 1) * (1 - a)
        w = self.capacity * (self.carpool_time / unit) ** (1 / beta)
        n = min(max((everyone - w) / (1 - a), 0), everyone)
        ratio = a * n / (everyone - n + a * n)
        return self.total(ratio, n), ratio, n
