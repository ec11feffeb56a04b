import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import special, stats

import torchdhem as dh
from torchdhem import plot
from torchdhem.constraints import GreaterThan

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MEANS = np.array([[0.0, 1.0, 2.0], [5.0, -1.0, 4.0]])
MATRIX = np.array([[2.0, 0.3, 0.9], [0.3, 1.0, 0.0], [0.9, 0.0, 1.5]])
COVARIANCES = {  # the natural value, and the matrices that it stands for
    "full": ([MATRIX, MATRIX / 2], [MATRIX, MATRIX / 2]),
    "tied": (MATRIX, [MATRIX, MATRIX]),
    "diag": ([[1, 2, 3], [3, 1, 2]], [np.diag([1, 2, 3]), np.diag([3, 1, 2])]),
    "spherical": ([2, 0.5], [2 * np.eye(3), 0.5 * np.eye(3)]),
}
X = MEANS[np.arange(40) % 2] + np.random.default_rng(0).normal(size=(40, 3))
Y = np.array([0, 0, 0, 0, 1, 1, 2, 4, 5, 5, 7, 9])
WEIGHT = np.array([1, 2, 0, 3, 1, 1, 2, 1, 1, 4, 1, 2])


@pytest.fixture
def ax():
    return Figure().subplots()


def drawn(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return line.get_xydata().T


def gaussian(kind="full", **options):
    model = dh.GaussianMixture(2, 3, kind, **options)
    return model.assign(weights=[0.25, 0.75], means=MEANS, covariances=COVARIANCES[kind][0])


def weibull():
    return dh.WeibullMixture(2).assign(weights=[0.3, 0.7], shapes=[0.6, 4], scales=[2, 9])


def weibull_parts(method, t):
    return np.array([0.3, 0.7]) * method(t[:, None], [0.6, 4], scale=[2, 9])


def test_homotopy_shows_every_step():
    model = dh.PoissonMixture(2, constraints=[GreaterThan("rates", 1.5)])
    result, figure = dh.fit(model, Y, init="quick"), Figure()
    assert plot.homotopy(result, figure=figure) is figure
    for panel, field in zip(figure.axes, ["log_likelihood", "r", "xi", "min_slack"], strict=True):
        assert list(panel.lines[0].get_ydata()) == [getattr(s, field) for s in result.history]
    rejected = [i for i, step in enumerate(result.history, 1) if not step.accepted]
    assert list(drawn(figure.axes[0], "rejected")[0]) == rejected


def test_homotopy_leaves_out_what_a_run_does_not_have():
    steps = dh.fit(dh.PoissonMixture(2), Y, init="quick").history
    assert len(plot.homotopy(steps, figure=Figure()).axes) == 2
    ignored = dh.Step(1.0, 0.0, True, -5.0, 0.0, 0.0, 0.0, -0.5, 0.0, False, None)
    last = plot.homotopy([ignored], figure=Figure()).axes[2]
    assert (last.get_ylabel(), last.get_yscale()) == ("least slack", "linear")


@pytest.mark.parametrize("kind", COVARIANCES)
def test_ellipses_hold_95_percent(kind, ax):
    assert plot.components(gaussian(kind), X, columns=(2, 0), ax=ax) is ax
    np.testing.assert_array_equal(ax.collections[0].get_offsets(), X[:, [2, 0]])
    angles = np.linspace(0, 6, 13)
    for patch, mean, matrix in zip(ax.patches, MEANS, COVARIANCES[kind][1], strict=True):
        rim = patch.get_patch_transform().transform(np.c_[np.cos(angles), np.sin(angles)])
        offsets, precision = rim - mean[[2, 0]], np.linalg.inv(matrix[np.ix_([2, 0], [2, 0])])
        np.testing.assert_allclose((offsets @ precision * offsets).sum(1), stats.chi2.ppf(0.95, 2))


@pytest.mark.parametrize("kind", COVARIANCES)
def test_one_column_shows_the_marginal_densities(kind, ax):
    weight = np.arange(1, 41)
    plot.components(gaussian(kind), X, columns=2, sample_weight=weight, ax=ax)
    grid, total = drawn(ax, "mixture")
    deviations = [np.sqrt(matrix[2, 2]) for matrix in COVARIANCES[kind][1]]
    parts = [0.25, 0.75] * stats.norm.pdf(grid[:, None], MEANS[:, 2], deviations)
    np.testing.assert_allclose(total, parts.sum(1))
    np.testing.assert_allclose(drawn(ax, "1: 75%")[1], parts[:, 1])
    heights = np.histogram(np.repeat(X[:, 2], weight), len(ax.patches), density=True)[0]
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], heights)


def test_components_of_a_frame_with_missing_cells(ax):
    frame = pd.DataFrame(X.copy(), columns=["a", "b", "c"])
    frame.iloc[0, 0] = frame.iloc[1, 2] = np.nan
    model = gaussian(missing=True)
    plot.components(model, frame, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    colours = ax.collections[0].get_facecolors()[:, :3]
    expected = [ax.patches[k].get_edgecolor()[:3] for k in model.predict(frame[1:])]
    np.testing.assert_allclose(colours, expected)


def test_a_vector_gets_a_histogram_on_a_new_figure():
    plt.switch_backend("Agg")
    ax = plot.components(dh.GaussianMixture(2, 1), X[:, 0])
    assert ax.get_ylabel() == "density"
    assert ax.figure is plt.gcf()
    plt.close(ax.figure)


def test_hazard_and_its_parts(ax):
    plot.hazard(weibull(), ax=ax)
    t, total = drawn(ax, "hazard")
    alive = weibull_parts(stats.weibull_min.sf, t).sum(1)
    parts = weibull_parts(stats.weibull_min.pdf, t) / alive[:, None]
    np.testing.assert_allclose(total, parts.sum(1))
    np.testing.assert_allclose(drawn(ax, "1: shape 4")[1], parts[:, 1])
    assert alive[-1] == pytest.approx(0.01)


def test_hazard_at_given_times_with_a_spike(ax):
    model = dh.WeibullMixture(2).assign(shapes=[1, 1000], scales=[4, 2])
    plot.hazard(model, [100, 10], ax=ax)
    np.testing.assert_allclose(drawn(ax, "hazard"), [[10, 100], [0.25, 0.25]])


@pytest.mark.parametrize("form", ["plain", "event", "upper"])
def test_survival_against_kaplan_meier(form, ax):
    time = Y + 1.0
    event = np.arange(12) % 3 != 2 if form != "plain" else np.ones(12, bool)
    data = {
        "plain": time,
        "event": pd.DataFrame({"time": time, "event": event}),
        "upper": {"time": time, "upper": np.where(event, time, np.inf)},
    }[form]
    plot.survival(weibull(), data, sample_weight=WEIGHT, ax=ax)
    copies = stats.CensoredData.right_censored(time.repeat(WEIGHT), ~event.repeat(WEIGHT))
    reference = stats.ecdf(copies).sf
    for label in ["Kaplan–Meier"] + ["censored"] * (form != "plain"):
        t, levels = drawn(ax, label)
        np.testing.assert_allclose(levels, reference.evaluate(t), atol=1e-12)
    t, fitted = drawn(ax, "fitted")
    np.testing.assert_allclose(fitted, weibull_parts(stats.weibull_min.sf, t).sum(1))


def test_one_inspection_of_each_unit_gives_the_isotonic_estimate(ax):
    from sklearn.isotonic import isotonic_regression

    seen = np.array([1.0, 2, 3, 4, 5])
    failed, running = np.array([1, 4, 3, 7, 9]), np.array([9, 6, 7, 3, 1])
    data = {"time": np.r_[0 * seen, seen], "upper": np.r_[seen, np.inf * seen]}
    plot.survival(weibull(), data, sample_weight=np.r_[failed, running], ax=ax)
    t, levels = drawn(ax, "Turnbull")
    at_inspections = levels[np.searchsorted(t, seen, side="right") - 1]
    np.testing.assert_allclose(at_inspections, 1 - isotonic_regression(failed / 10), atol=1e-4)


def test_intervals_beside_exact_times(ax):
    data = {"time": [1, 0, 2, 3], "upper": [1, 2, 4, np.inf]}
    plot.survival(weibull(), data, ax=ax)
    np.testing.assert_allclose(drawn(ax, "Turnbull")[:, :3], [[0, 1, 4], [1, 0.5, 0]], atol=1e-6)


def count_cases():
    k, x = np.arange(10)[:, None], np.linspace(-1, 1, 12)
    mixture = dh.PoissonMixture(2).assign(weights=[0.4, 0.6], rates=[0.5, 5])
    yield mixture, Y, WEIGHT.sum() * stats.poisson.pmf(k, [0.5, 5]) @ [0.4, 0.6]
    inflated = dh.ZeroInflatedPoisson().assign(zero_prob=0.3, rate=4)
    yield inflated, Y, WEIGHT.sum() * (0.3 * (k == 0) + 0.7 * stats.poisson.pmf(k, 4))[:, 0]
    for z in (x, x**2):
        regression = dh.ZeroInflatedPoissonRegression(1)
        regression.assign(count_coef=[1, 0.5], zero_coef=[-1, 2])
        data = {"y": Y, "x": x, "offset": x**3} | ({} if z is x else {"z": z})
        zero, rate = special.expit(2 * z - 1), np.exp(1 + 0.5 * x + x**3)
        yield regression, data, (zero * (k == 0) + (1 - zero) * stats.poisson.pmf(k, rate)) @ WEIGHT


@pytest.mark.parametrize("model, data, expected", list(count_cases()))
def test_observed_against_fitted_counts(model, data, expected, ax):
    plot.counts(model, data, sample_weight=WEIGHT, ax=ax)
    assert [bar.get_height() for bar in ax.patches] == list(np.bincount(Y.repeat(WEIGHT)))
    np.testing.assert_allclose(drawn(ax, "fitted"), [np.arange(10), expected], 1e-7)


def test_large_counts_from_a_loader_share_bars(ax):
    y = np.random.default_rng(0).poisson(1e7, 500)
    loader = torch.utils.data.DataLoader(y, batch_size=200)
    plot.counts(dh.PoissonMixture(1).assign(rates=[1e7]), loader, ax=ax)
    middles, fitted = drawn(ax, "fitted")
    edges = np.r_[middles, 2 * middles[-1] - middles[-2]] - (middles[1] - middles[0]) / 2
    assert len(middles) <= 60
    assert [bar.get_height() for bar in ax.patches] == list(np.histogram(y, edges)[0])
    np.testing.assert_allclose(fitted, 500 * np.diff(stats.poisson.cdf(edges, 1e7)), 1e-4)


@pytest.mark.parametrize("level, expected", [(None, [0.4, 1.5]), (2, [np.nan, 0.6])])
def test_latent_class_profiles(level, expected, ax):
    probs = [[[0.9, 0.1, 0], [0.5, 0.3, 0.2]], [[0.6, 0.4, 0], [0.1, 0.3, 0.6]]]
    model = dh.LatentClass(2, [2, 3]).assign(weights=[0.2, 0.8], probs=probs)
    plot.profiles(model, level=level, ax=ax)
    np.testing.assert_allclose(drawn(ax, "1: 80%")[1], expected)


def test_dina_profiles_are_in_order_of_share(ax):
    model = dh.DINA([[1, 0], [1, 1]])
    model.assign(weights=[0.1, 0.4, 0.2, 0.3], slip=[0.1, 0.2], guess=[0.3, 0.4])
    plot.profiles(model, ax=ax)
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert names == ["10: 40%", "11: 30%", "01: 20%", "00: 10%"]
    expected = [[0.9, 0.4], [0.9, 0.8], [0.3, 0.4], [0.3, 0.4]]
    np.testing.assert_allclose(ax.images[0].get_array(), expected)


def test_selection_has_a_line_for_each_kind(ax):
    models = [dh.GaussianMixture(k, 3, kind) for kind in ("tied", "diag") for k in (2, 1, 50)]
    chosen = dh.select(models, X, "aic", init="quick")
    plot.selection(chosen, ax=ax)
    aic = [result.aic for result in chosen.results]
    np.testing.assert_array_equal(drawn(ax, "diag"), [[1, 2, 50], [aic[4], aic[3], np.nan]])
    np.testing.assert_array_equal(drawn(ax, "best"), [[2], [min(aic)]])


def test_selection_marks_a_candidate_that_cannot_win(ax):
    x = np.r_[X[:, 0], [30.0] * 5]
    chosen = dh.select([dh.GaussianMixture(k, 1) for k in (1, 2)], x, init="quick")
    plot.selection(chosen, ax=ax)
    np.testing.assert_array_equal(drawn(ax, "cannot win"), [[2], [chosen.results[1].bic]])


def test_selection_among_families_goes_by_position(ax):
    chosen = dh.select([dh.ZeroInflatedPoisson(), dh.PoissonMixture(1)], Y)
    plot.selection(chosen, ax=ax)
    expected = [[i, result.bic] for i, result in enumerate(chosen.results)]
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), expected)


@pytest.mark.parametrize(
    "call, error, words",
    [
        (lambda: plot.hazard(gaussian()), TypeError, "WeibullMixture"),
        (lambda: plot.hazard(weibull(), [0, 1]), ValueError, "times"),
        (lambda: plot.hazard(weibull(), ax=Figure()), TypeError, "Axes"),
        (lambda: plot.survival(weibull(), [1, -2]), ValueError, "row 1"),
        (lambda: plot.components(gaussian(), X, columns=(0, 3)), ValueError, "columns"),
        (lambda: plot.components(gaussian(), X[:, :2]), ValueError, "3 columns"),
        (lambda: plot.counts(dh.PoissonMixture(1), Y, sample_weight=0 * Y), ValueError, "weight"),
        (lambda: plot.profiles(dh.DINA([[1]]), level=2), ValueError, "level"),
        (lambda: plot.homotopy([]), ValueError, "1 step"),
        (lambda: plot.homotopy(gaussian()), TypeError, "FitResult"),
        (lambda: plot.selection([]), TypeError, "Selection"),
    ],
)
def test_bad_input_is_refused_before_a_figure_is_opened(call, error, words):
    before = plt.get_fignums()
    with pytest.raises(error, match=words):
        call()
    assert plt.get_fignums() == before
