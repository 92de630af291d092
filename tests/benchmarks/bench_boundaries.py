"""Boundaries beside mvtnorm and rpact."""

import numpy as np
from common import reference
from measure import best, in_r, one_core, versus

from seqmixed import boundaries

ROOT_FINDING = """
set.seed(1)
t <- 1:5 / 5
levels <- 2 * pnorm(qnorm(0.025) / sqrt(t))
correlation <- kronecker(sqrt(outer(t, t, pmin) / outer(t, t, pmax)), (diag(3) + 1) / 2)
upper <- c()
seconds <- best(for (k in 1:5) {
  gap <- function(z) {
    limits <- rep(c(upper, z), each = 3); rows <- seq_along(limits)
    1 - pmvnorm(-limits, limits, corr = correlation[rows, rows],
                algorithm = GenzBretz(maxpts = 5e5, abseps = 1e-5)) - levels[k]
  }
  bracket <- qnorm(c(levels[k] / 2, diff(c(0, levels))[k] / 6), lower.tail = FALSE)
  upper <- c(upper, uniroot(gap, bracket, extendInt = "downX", tol = 1e-4)$root)
}, 1)
list(seconds = seconds, upper = upper)"""


@one_core()
def run():
    case = reference("boundaries")["cases"][12]
    arguments = [case[key] for key in ("fractions", "alpha", "sides", "spending", "correlation")]
    peer = in_r(ROOT_FINDING)
    errors = [
        np.abs(np.subtract(found, case["upper"])).max()
        for found in (boundaries(*arguments).upper, peer["upper"])
    ]
    row = versus(
        "3 contrasts, 5 looks", best(lambda: boundaries(*arguments)), "mvtnorm", peer["seconds"]
    )
    rows = [row | {"note": "largest error {:.0e}; mvtnorm {:.0e}".format(*errors)}]
    for looks in (5, 10, 20):
        t = np.arange(1, looks + 1) / looks
        call = f"getDesignGroupSequential(kMax = {looks}, typeOfDesign = 'asOF')"
        peer = in_r(f"list(seconds = best(d <- {call}, 5), upper = pmin(d$criticalValues, 99))")
        row = versus(
            f"1 contrast, {looks} looks",
            best(lambda t=t: boundaries(t), 20),
            "rpact",
            peer["seconds"],
        )
        first = f"first boundary {boundaries(t).upper[0]:.4f}; rpact {peer['upper'][0]:.4f}"
        rows.append(row | {"note": first.replace("99.0000", "Inf")})
    return rows
