"""The marginal estimator on simulated and planned trials, against its own fits of real rows."""

from dataclasses import replace

import numpy as np
import pytest

from seqmixed import Model, SeqmixedError
from seqmixed.model.choice import estimator_of
from seqmixed.model.estimator import VisitGrid
from seqmixed.model.rows import PlannedRows, Rows, SubjectArrays
from seqmixed.model.truth import Truth

TIMES, ARMS, TRIALS = np.array([1.0, 2, 4, 8]), 2, 5
CONTRAST = np.array([[-1.0, 1]])
TRUTH = Truth(TIMES, np.zeros((ARMS, 4)), np.array([[2, 0.1], [0.1, 0.05]]), np.ones(ARMS))


def estimator(**options):
    return estimator_of(Model("y ~ arm * C(t)", "arm", "t", "id", compare_at=8, **options))


class Simulated:
    """Trials with a mean for each arm and a slope on the baseline at each visit."""

    def __init__(self, subjects, random=0, missed=0.0, compared=3):
        rng, self.arm = np.random.default_rng(subjects), np.arange(subjects) % ARMS
        arms = np.broadcast_to(np.eye(ARMS)[self.arm].T, (TRIALS, ARMS, subjects))
        features = np.concatenate([arms, rng.normal(size=(TRIALS, 1, subjects))], axis=1)
        x = np.einsum("tfs,vw->tfvws", features, np.eye(4)).reshape(TRIALS, -1, 4, subjects)
        y = 1000 + np.linalg.cholesky(TRUTH.covariance()[0]) @ rng.normal(size=x[:, 0].shape)
        attended = rng.random((TRIALS, 1, subjects)) < np.array([1, 1, 0.95, 0.9])[:, None]
        attended = attended & (rng.random(y.shape) >= missed)
        first = 7 if compared < 3 else 12  # at 7, nobody has reached the last visit
        due = np.searchsorted([first, 17, 99], np.linspace(0, 16, subjects) + TIMES[:, None])
        self.z = np.vander(TIMES, random, increasing=True)
        z = self.z.T[None, :, :, None]
        self.subjects = SubjectArrays(x, z, y, attended, self.arm[None], due, False)
        self.functions = np.eye(x.shape[1])[np.arange(ARMS) * 4 + compared]
        self.end = PlannedRows(self.rows(0), self.functions)

    def rows(self, trial, look=None):
        seen = np.ones(self.subjects.due.shape, bool)
        if look is not None:
            seen = self.subjects.seen(np.full((TRIALS, ARMS), look))[trial]
        visit, who = np.nonzero(seen)
        x, y = self.subjects.x[trial][:, visit, who].T, self.subjects.y[trial, visit, who]
        return Rows(x, self.z[visit], y, who, self.arm[who], TIMES[visit], TIMES)

    def fit(self, method, trial, look):
        rows = self.rows(trial, look)
        left, lengths, right = np.linalg.svd(rows.x, full_matrices=False)
        kept = lengths > 1e-9
        functions = self.functions @ right[kept].T / lengths[kept]
        fitted = method.fit(replace(rows, x=left[:, kept]), functions)
        return fitted, fitted.estimates(functions)

    def generalised(self, fitted, rows):
        products = fitted.products(rows)
        inverse = self.functions @ np.linalg.pinv(products[:-1, :-1], hermitian=True)
        return inverse @ products[:-1, -1], inverse @ self.functions.T

    def looks(self, method, known=None):
        batch, going = method.batch(VisitGrid(self.end, self.end, known)), np.arange(TRIALS)
        batch.enrol(self.subjects)
        for look in range(3):
            found = batch.look(np.full((len(going), ARMS), look), np.ones(len(going), bool))
            going = going[found.fitted]
            yield look, going, found
            if look == 1:  # the first trial stops
                batch.keep(np.arange(1, len(going)))
                going = going[1:]


@pytest.mark.parametrize(
    ("options", "design"),
    [
        ({"covariance": "unstructured"}, {"subjects": 80}),
        (
            {"covariance": ["unstructured", "compound-symmetry"]},
            {"subjects": 40, "missed": 0.2, "compared": 1},
        ),
        ({"covariance": "heterogeneous-toeplitz"}, {"subjects": 80, "compared": 1}),
        ({"covariance": ["unstructured", "ar1"]}, {"subjects": 26}),
        ({"covariance": "toeplitz", "variance": "by-arm"}, {"subjects": 80}),
        ({"covariance": "exponential", "random": "~ 1"}, {"subjects": 80, "random": 1}),
        ({"random": "~ t", "variance": "by-arm"}, {"subjects": 80, "random": 2}),
    ],
)
def test_a_batch_equals_its_trials_fitted_one_by_one(options, design):
    method, simulated, fallbacks = estimator(**options), Simulated(**design), []
    for look, going, found in simulated.looks(method):
        assert len(going) == TRIALS - (look == 2)
        fallbacks += list(found.fell_back)
        for place, trial in enumerate(going):
            fitted, wanted = simulated.fit(method, trial, look)
            own = found.estimates.take(np.array([place]))
            assert own.effects == pytest.approx(wanted.effects, abs=1e-5)
            assert np.array(own.standard_errors(CONTRAST)) == pytest.approx(
                np.array(wanted.standard_errors(CONTRAST)), rel=1e-4
            )
            effects, cov = simulated.generalised(fitted, simulated.rows(trial, 0))
            assert found.effects[place, 0] == pytest.approx(effects, abs=1e-5)
            assert found.joint[place, 0, :, 0] == pytest.approx(cov, rel=1e-4, abs=1e-9)
            planned = simulated.generalised(fitted, simulated.end.rows)[1]
            assert found.planned[place] == pytest.approx(planned, rel=1e-4, abs=1e-9)
            assert found.singular[place] == fitted.variances.singular
            assert found.fell_back[place] == (
                "covariance-fallback" in [n.kind for n in fitted.notes]
            )
    assert any(fallbacks) == isinstance(options.get("covariance"), list)
    assert not all(fallbacks)


def test_a_batch_leaves_out_the_trials_whose_fit_is_refused():
    method, simulated = estimator(covariance="unstructured"), Simulated(26)
    _, going, _ = next(simulated.looks(method))
    assert 0 < len(going) < TRIALS
    for trial in set(range(TRIALS)) - set(going):
        with pytest.raises(SeqmixedError, match="no maximum"):
            simulated.fit(method, trial, 0)


def test_a_planned_complete_trial_has_the_t_tests_variance_and_degrees_of_freedom():
    simulated = Simulated(40)
    rows = replace(simulated.end.rows, x=simulated.end.rows.x[:, :8], weight=np.full(40, 1.5))
    planned = PlannedRows(rows, simulated.functions[:, :8])
    found = estimator(covariance="unstructured").at_truth(TRUTH, rows, planned)
    se, df = found.standard_errors(CONTRAST)
    assert [se[0, 0] ** 2, df[0, 0]] == pytest.approx([TRUTH.covariance()[0, 3, 3] * 2 / 30, 58])


def test_a_wrong_structure_is_planned_at_the_covariance_that_it_tends_to():
    simulated = Simulated(40)
    rows = replace(simulated.end.rows, x=simulated.end.rows.x[:, :8])
    planned = PlannedRows(rows, simulated.functions[:, :8])
    found = estimator(covariance="compound-symmetry").at_truth(TRUTH, rows, planned)
    assert found.cov[0] == pytest.approx(np.eye(2) * np.trace(TRUTH.covariance()[0]) / 4 / 20)


def test_known_variances_give_generalised_least_squares_at_the_truth():
    simulated = Simulated(40)
    _, _, found = next(simulated.looks(estimator(covariance="unstructured"), TRUTH))
    rows = simulated.rows(2, 0)
    visit, same = np.searchsorted(TIMES, rows.time), np.equal.outer(rows.subject, rows.subject)
    weighted = np.linalg.solve(same * TRUTH.covariance()[0][visit[:, None], visit], rows.x)
    inverse = simulated.functions @ np.linalg.inv(rows.x.T @ weighted)
    assert found.estimates.effects[2] == pytest.approx(inverse @ weighted.T @ rows.y)
    assert found.estimates.adjusted[2] == pytest.approx(inverse @ simulated.functions.T)


@pytest.mark.parametrize(
    "covariance", ["unstructured", "toeplitz", "heterogeneous-ar1", "compound-symmetry"]
)
def test_the_covariance_extends_to_a_visit_that_nobody_has_reached(covariance):
    simulated = Simulated(80, compared=1)
    fitted, _ = simulated.fit(estimator(covariance=covariance), 0, 0)
    rows = simulated.end.rows
    matrix = fitted.covariance(rows, next(rows.by_subject()))[0]
    assert matrix[:3, :3] == pytest.approx(fitted.variances.by_visit[0])
    assert matrix[3, 3] == pytest.approx(matrix[2, 2])
    step = matrix[1, 2] / np.sqrt(matrix[1, 1] * matrix[2, 2])
    assert matrix[2, 3] / matrix[2, 2] == pytest.approx(step)
    assert np.linalg.eigvalsh(matrix)[0] > 0
