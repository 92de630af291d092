"""Compare marginal fits with stored answers, and with a dense calculation."""

from itertools import product

import numpy as np
import pandas as pd
import patsy
from scipy import linalg

from seqmixed import Model, SeqmixedError

TOLERANCES = {"llf": 1e-4, "estimate": 1e-3, "se": 1e-3, "se_gls": 1e-3, "df": 1e-2}


def gaps(case, data):
    """How far a fit is from a stored case: absolutely for ``llf``, otherwise relatively.

    The keys of the figures from SAS begin with "sas ". None if the fit is refused.
    """
    model = Model(**case["model"])
    if "visits" in case:
        data = data[data[model.time].isin(case["visits"])]
    try:
        fit = model.fit(data)
    except SeqmixedError:
        if case["status"] == "no_optimum":
            return None
        raise
    found = [("llf", fit.llf - case["llf"])]
    for arm, wanted in case.get("contrasts", {}).items():
        found += _contrast_gaps(fit, case["control"], arm, wanted)
    if sas := case.get("sas"):
        found.append(("sas llf", fit.llf - sas["llf"]))
        for wanted in sas.get("contrasts", []):
            linear = {"se": wanted.get("se_kr_linear"), "se_gls": wanted.get("se")}
            own = _contrast_gaps(fit, case["control"], wanted["arm"], wanted | linear)
            found += [(f"sas {name}", gap) for name, gap in own]
    return {name: max(abs(g) for n, g in found if n == name) for name, _ in found}


def _contrast_gaps(fit, control, arm, wanted):
    def row(**options):
        table = fit.compare(control, compare_at=wanted.get("visit"), **options)
        return table.set_index("contrast").loc[f"{arm} - {control}"]

    own = dict(row()) | {"se_gls": row(inference="satterthwaite").se}
    return [(name, own[name] / wanted[name] - 1) for name in own if wanted.get(name) is not None]


def errors_of(name, values, weeks):
    """A structure's matrix from its textbook parameters: variances, then correlations."""
    count = len(weeks)
    lags = np.abs(np.subtract.outer(range(count), range(count)))
    if name == "unstructured":
        lower = np.zeros((count, count))
        lower[np.tril_indices(count)] = values
        return lower + np.tril(lower, -1).T
    if name is None:
        return values[0] * np.eye(count)
    scales = count if name.startswith("heterogeneous") else 1
    sd, rho = np.sqrt(values[:scales]) * np.ones(count), values[scales:]
    if name.endswith("toeplitz"):
        correlation = np.append(1, rho)[lags]
    elif name.endswith("symmetry"):
        correlation = rho[0] ** (lags > 0)
    elif name.endswith("ar1"):
        correlation = rho[0] ** lags
    else:
        correlation = rho[0] ** np.abs(np.subtract.outer(weeks, weeks))
    return np.outer(sd, sd) * correlation


def _parameters_of(name, errors, weeks):
    if name == "unstructured":
        return errors[np.tril_indices(len(weeks))]
    if name is None:
        return errors[0, :1]
    variances = np.diagonal(errors)
    rho = (errors[0] / np.sqrt(variances * variances[0]))[1 : None if "toeplitz" in name else 2]
    if name == "exponential":
        rho = rho ** (1 / (weeks[1] - weeks[0]))
    return np.append(variances if name.startswith("heterogeneous") else variances[0], rho)


class Dense:
    """A fit's model with matrices of rows by rows and numerical derivatives.

    The data have the columns of `marginal_cuts.repeated`, in order of subject.
    """

    def __init__(self, fit, data):
        self.name, self.weeks = fit.structure, np.unique(data.week)
        y, x = patsy.dmatrices(fit.model.formula, data)
        self.y, self.x, self.info = np.asarray(y)[:, 0], np.asarray(x), x.design_info
        self.z = np.vander(self.weeks, fit.cov_re.shape[1], increasing=True)
        arms = list(fit.effects.index) if fit.model.variance == "by-arm" else [None]
        self.stratum = pd.factorize(data.arm, sort=True)[0] * (len(arms) > 1)
        self.visit = np.searchsorted(self.weeks, data.week)
        self.same = np.equal.outer(data.id.to_numpy(), data.id.to_numpy())
        size, parts = self.z.shape[1], []
        for g, arm in zip(fit.cov_re.to_numpy().reshape(len(arms), size, size), arms, strict=True):
            errors = fit.covariance(arm).to_numpy() - self.z @ g @ self.z.T
            parts.append(
                [*_parameters_of(self.name, errors, self.weeks), *g[np.tril_indices(size)]]
            )
        self.theta, self.strata = np.ravel(parts), len(arms)

    def v(self, theta):
        size, matrices = self.z.shape[1], []
        for own in theta.reshape(self.strata, -1):
            errors, g = np.split(own, [len(own) - size * (size + 1) // 2])
            g = errors_of("unstructured", g, range(size)) if size else np.zeros((0, 0))
            matrices.append(errors_of(self.name, errors, self.weeks) + self.z @ g @ self.z.T)
        return self.same * np.array(matrices)[self.stratum, self.visit[:, None], self.visit]

    def llf(self, theta):
        root = np.linalg.cholesky(self.v(theta))
        white = linalg.solve_triangular(root, np.column_stack([self.x, self.y]), lower=True)
        r = np.abs(np.diagonal(np.linalg.qr(white, mode="r")))
        constant = (len(self.y) - self.x.shape[1]) * np.log(2 * np.pi)
        return -np.log(np.diagonal(root)).sum() - np.log(r[:-1]).sum() - (r[-1] ** 2 + constant) / 2

    def kenward_roger(self, contrast):
        """The estimate, standard error and degrees of freedom, and the gain left to Newton."""
        theta, x = self.theta, self.x
        sizes = 1e-4 * np.maximum(np.abs(theta), 0.3)
        steps, w = np.diag(sizes), np.linalg.inv(self.v(theta))
        slope = np.array([self.llf(theta + s) - self.llf(theta - s) for s in steps]) / (2 * sizes)
        information = np.zeros(steps.shape)
        for r, s in zip(*np.tril_indices(len(theta)), strict=True):
            corners = product((1, -1), repeat=2)
            total = sum(a * b * self.llf(theta + a * steps[r] + b * steps[s]) for a, b in corners)
            information[r, s] = information[s, r] = -total / (4 * sizes[r] * sizes[s])
        uncertainty, phi = np.linalg.inv(information), np.linalg.inv(x.T @ w @ x)
        e = np.array([(self.v(theta + s) - self.v(theta - s)) / (2 * s.sum()) for s in steps])
        weights = w @ x @ phi @ contrast
        moved, projection = e @ weights, w - w @ x @ phi @ x.T @ w
        variance, gradient = contrast @ phi @ contrast, moved @ weights
        adjusted = variance + 2 * (uncertainty * (moved @ projection @ moved.T)).sum()
        df = 2 * variance**2 / (gradient @ uncertainty @ gradient)
        return weights @ self.y, np.sqrt(adjusted), df, slope @ uncertainty @ slope / 2

    def contrast(self, data, week):
        """Arm b minus arm a at a week."""
        rows = data.iloc[[0, 0]].assign(arm=["a", "b"], week=week)
        return np.diff(np.asarray(patsy.build_design_matrices([self.info], rows)[0]), axis=0)[0]
