"""Published bilevel problems with their optima, each built as two plain Pyomo blocks."""

import re
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Problem:
    source: str
    best: float
    x: dict
    y: dict
    upper: str
    lower: str
    upper_constraints: list = field(default_factory=list)
    lower_constraints: list = field(default_factory=list)
    upper_sense: str = "minimize"
    lower_sense: str = "minimize"

    def text(self):
        """The problem as a formulation file."""
        lines = ["m = ConcreteModel()", "m.upper, m.lower = Block(), Block()"]
        for block, variables in (("upper", self.x), ("lower", self.y)):
            lines += [f"{name} = m.{block}.{name} = Var(bounds={bounds})" for name, bounds in variables.items()]
        for block in ("upper", "lower"):
            sense = getattr(self, f"{block}_sense")
            lines.append(f"m.{block}.goal = Objective(expr={getattr(self, block)}, sense={sense})")
            for number, rule in enumerate(getattr(self, f"{block}_constraints")):
                lines.append(f"m.{block}.rule{number} = Constraint(expr={rule})")
        body = "".join(f"    {line}\n" for line in [*lines, "return m"])
        return f"from pyomo.environ import *\n\ndef build(scenario):\n{body}"

    def write(self, folder):
        path = folder / "problem.py"
        path.write_text(self.text())
        return path


# As listed in BASBLib (CC0), BOLIB and BilevelJuMP.jl.
PROBLEMS = {
    "CandlerTownsley1982": Problem(
        source="Candler & Townsley (1982), Computers & Operations Research 9(1):59-76, Sec. 6",
        best=-29.2,
        x={"x1": (0, 10), "x2": (0, 10)},
        y={"y1": (0, 10), "y2": (0, 10), "y3": (0, 10), "y4": (0, 10), "y5": (0, 10), "y6": (0, 10)},
        upper="-8*x1 - 4*x2 + 4*y1 - 40*y2 - 4*y3",
        lower="x1 + 2*x2 + y1 + y2 + 2*y3",
        lower_constraints=[
            "-y1 + y2 + y3 + y4 == 1",
            "2*x1 - y1 + 2*y2 - 0.5*y3 + y5 == 1",
            "2*x2 + 2*y1 - y2 - 0.5*y3 + y6 == 1",
        ],
    ),
    "Bard1988Ex1": Problem(
        source="Bard (1988), Mathematical Programming 40:15-27, Example 1",
        best=17,
        x={"x1": (0, 10)},
        y={"y1": (0, 10)},
        upper="(x1 - 5)**2 + (2*y1 + 1)**2",
        lower="(y1 - 1)**2 - 1.5*x1*y1",
        lower_constraints=["-3*x1 + y1 <= -3", "x1 - 0.5*y1 <= 4", "x1 + y1 <= 7"],
    ),
    "ClarkWesterberg1990": Problem(
        source="Clark & Westerberg (1990), Computers & Chemical Engineering 14(1):87-97, Sec. 3.2",
        best=5,
        x={"x1": (0, 8)},
        y={"y1": (0, 8)},
        upper="(x1 - 3)**2 + (y1 - 2)**2",
        lower="(y1 - 5)**2",
        lower_constraints=["-2*x1 + y1 <= 1", "x1 - 2*y1 <= -2", "x1 + 2*y1 <= 14"],
    ),
    "AiyoshiShimizu1984Ex2": Problem(
        source="Aiyoshi & Shimizu (1984), IEEE Trans. Automatic Control 29(12):1111-1114, Example 2",
        best=0,
        x={"x1": (0, 50), "x2": (0, 50)},
        y={"y1": (-10, 20), "y2": (-10, 20)},
        upper="2*x1 + 2*x2 - 3*y1 - 3*y2 - 60",
        lower="(y1 - x1 + 20)**2 + (y2 - x2 + 20)**2",
        upper_constraints=["x1 + x2 + y1 - 2*y2 <= 40"],
        lower_constraints=["2*y1 - x1 <= -10", "2*y2 - x2 <= -10"],
    ),
    "FloudasHandbook935": Problem(
        source="Floudas et al. (1999), Handbook of Test Problems in Local and Global Optimization, Sec. ",
        best=0.5,
        x={"x1": (0, 10)},
        y={"y1": (0, None), "y2": (0, None)},
        upper="0.5*((y1 - 2)**2 + (y2 - 2)**2)",
        lower="0.5*y1**2 + y2",
        lower_constraints=["y1 + y2 == x1"],
    ),
    "Colson2002BIPA3": Problem(
        source="Colson (2002), BIPA software guide and test problems, Cahiers du GERAD G-2002-37, BIPA3",
        best=2,
        x={"x1": (0, 10)},
        y={"y1": (0, 10)},
        upper="(x1 - 5)**4 + (2*y1 + 1)**4",
        lower="exp(-x1 + y1) + x1**2 + 2*x1*y1 + y1**2 + 2*x1 + 6*y1",
        upper_constraints=["x1 + y1 <= 4"],
        lower_constraints=["-x1 + y1 <= 2"],
    ),
    "Outrata1994Ex31": Problem(
        source="Outrata (1994), SIAM J. Optimization 4(2):340-357, Example 3.1",
        best=3.2077,
        x={"x1": (0, 10)},
        y={"y1": (0, None), "y2": (0, None)},
        upper="0.5*(y1 - 3)**2 + 0.5*(y2 - 4)**2",
        lower="0.5*(1 + 0.2*x1)*y1**2 + 0.5*(1 + 0.1*x1)*y2**2 - (3 + 1.333*x1)*y1 - x1*y2",
        lower_constraints=["-0.333*y1 + y2 + 0.1*x1 <= 1", "y1**2 + y2**2 - 0.1*x1 <= 9"],
    ),
    "FloudasZlobec1998": Problem(
        source="Floudas & Zlobec (1998), in Multilevel Optimization: Algorithms and Applications, 359-37",
        best=1,
        x={"x1": (0, 1)},
        y={"y1": (-1, 1), "y2": (0, 100)},
        upper="x1**3*y1 + y2",
        lower="-y2",
        lower_constraints=["x1*y1 <= 10", "y1**2 + x1*y2 <= 1"],
    ),
}


def side_by_side(problem, copies):
    """Independent copies of a problem in one, whose optimum is therefore that many times its own."""

    def copy(text, number):
        return re.sub(r"\b([xy]\d+)\b", rf"\1_{number}", text)

    each = range(copies)
    return Problem(
        source=f"{copies} copies of {problem.source}",
        best=copies * problem.best,
        x={copy(name, i): bounds for i in each for name, bounds in problem.x.items()},
        y={copy(name, i): bounds for i in each for name, bounds in problem.y.items()},
        upper=" + ".join(f"({copy(problem.upper, i)})" for i in each),
        lower=" + ".join(f"({copy(problem.lower, i)})" for i in each),
        upper_constraints=[copy(rule, i) for i in each for rule in problem.upper_constraints],
        lower_constraints=[copy(rule, i) for i in each for rule in problem.lower_constraints],
    )
