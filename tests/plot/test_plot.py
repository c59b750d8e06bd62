"""What the pictures hold, against closed forms. Straight lines make regression the reference."""

import numpy as np
import pytest
from scipy import stats

import msll_large as ms
from msll_large.plot._kinds import KINDS

plt = pytest.importorskip("matplotlib.pyplot")
plt.switch_backend("agg")

BAD_MATH = r"$\frac{$"
T = np.random.default_rng(0).permutation(12).astype(float)
Z = 1 + 2 * T + np.random.default_rng(1).standard_normal(12)
LINE = stats.linregress(T, Z)
RESIDUALS = Z - LINE.intercept - LINE.slope * T
SIGMA = np.sqrt(RESIDUALS @ RESIDUALS / 10)
MODEL = ms.Model(lambda t, x, p: [p[0]], [BAD_MATH], ["_" + BAD_MATH])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def line():
    return ms.fit(MODEL, ms.Experiment(T, Z), [-1.0], intervals=3)


@pytest.fixture(scope="module")
def wide():
    rates, t = np.linspace(0.5, 1.5, 10_000), np.linspace(0, 2, 5)
    noise = 0.01 * np.random.default_rng(0).standard_normal((5, len(rates)))
    data = ms.Experiment(t, np.exp(-np.outer(t, rates)) + noise, x0=np.ones(len(rates)))
    return ms.fit(ms.Model(lambda t, x, p: -p[0] * rates * x, len(rates), 1), data, [0.9])


def texts(figure):
    return [text.get_text() for text in figure.findobj(plt.Text)]


@pytest.mark.parametrize("kind", KINDS)
def test_names_are_drawn_as_text(line, kind):
    figure = line.plot(kind)
    figure.draw_without_rendering()  # raises if a name is taken for mathematics
    assert kind == "residuals" or any(BAD_MATH in text for text in texts(figure))


def test_the_curve_and_band_are_the_regressions(line):
    (panel,) = line.plot(level=0.9).axes
    data, curve = panel.lines
    assert np.array_equal(data.get_xydata(), np.column_stack([T, Z]))
    assert curve.get_ydata() == pytest.approx(LINE.intercept + LINE.slope * curve.get_xdata(), 1e-4)
    t, edge = panel.collections[0].get_paths()[0].vertices.T
    leverage = 1 / 12 + (t - T.mean()) ** 2 / (12 * T.var())
    reach = stats.t.ppf(0.95, 10) * SIGMA * np.sqrt(leverage)
    assert np.abs(edge - LINE.intercept - LINE.slope * t) == pytest.approx(reach, rel=1e-3)


def test_the_pieces_begin_apart_and_end_joined(line):
    first, last = line.plot("shooting", iterations=[0, -1]).axes
    t, y = first.lines[1].get_xydata()[:2].T
    assert np.diff(y) / np.diff(t) == pytest.approx(-1.0)
    t, y = np.vstack([each.get_xydata() for each in last.lines[1:]]).T
    assert y == pytest.approx(LINE.intercept + LINE.slope * t, rel=1e-4, nan_ok=True)


def test_residuals_are_standardised(line):
    by_time = line.plot("residuals").axes[0]
    assert by_time.lines[0].get_ydata() == pytest.approx(RESIDUALS / SIGMA, abs=1e-3)


def test_correlations_leave_out_what_is_fixed():
    model = ms.Model(lambda t, x, p: [p[0] + p[1] + 2 * p[2] * t], 1, ["held", "a", "b"])
    result = ms.fit(model, ms.Experiment(T, Z, x0=[0]), [0, 1, 1], fixed=["held"])
    panel = result.plot("correlations").axes[0]
    expected = -np.sum(T**3) / np.sqrt(np.sum(T**2) * np.sum(T**4))
    assert [label.get_text() for label in panel.get_xticklabels()] == ["a", "b"]
    assert panel.images[0].get_array()[0, 1] == pytest.approx(expected, rel=1e-5)


def test_the_map_sorts_times_and_averages_replicates():
    data = ms.Experiment([2, 0, 1, 1, 3], [5, 1, 2, 4, np.nan])
    cells = ms.fit(MODEL, data, [1.0]).plot("space_time").axes[0].collections[0].get_array()
    assert cells.ravel().tolist() == [1, 3, 5, None]


@pytest.mark.parametrize("kind", ["fit", "shooting", "residuals", "space_time"])
def test_ten_thousand_outputs_stay_readable(wide, kind):
    figure = wide.plot(kind)
    assert len(figure.axes) <= 16 and len(figure.findobj()) < 3000
    assert kind in ("residuals", "space_time") or "of 10,000 outputs" in figure.get_suptitle()


def test_outputs_and_experiments_are_chosen_by_name(wide):
    assert [panel.get_title() for panel in wide.plot(outputs=["x7", -1]).axes] == ["x7", "x9999"]
    data = [ms.Experiment(T, Z + k, name=f"run {k}") for k in range(20)]
    result = ms.fit(MODEL, data, [1.0])
    assert result.plot().get_suptitle() == "16 of 20 experiments"
    (panel,) = result.plot(experiments="run 7").axes
    assert np.array_equal(panel.lines[0].get_ydata(), Z + 7)


def test_a_loaded_result_draws_what_it_holds(line, tmp_path):
    line.save(tmp_path / "line.msll")
    loaded = ms.load(tmp_path / "line.msll")
    fitted = loaded.plot().axes[0].lines[1].get_ydata()
    assert fitted == pytest.approx(LINE.intercept + LINE.slope * np.sort(T), rel=1e-4)
    for kind in KINDS.keys() - {"fit", "shooting"}:
        assert loaded.plot(kind).axes
    assert "states at the nodes" in texts(loaded.plot("space_time", states=True))
    with pytest.raises(ValueError, match="needs the model"):
        loaded.plot("shooting")


def test_a_failed_fit_says_so_and_has_no_band():
    model = ms.Model(lambda t, x, p: [p[0] ** 3], 1, 1)
    with pytest.warns(ms.FitWarning):
        figure = ms.fit(model, ms.Experiment(T, Z), [9.0], max_iter=1).plot()
    assert "Not converged" in figure.get_suptitle() and not figure.axes[0].collections


def test_a_profile_is_a_parabola_where_sigma_is_known():
    result = ms.fit(MODEL, ms.Experiment(T, Z, sigma=SIGMA), [1.0])
    figure = ms.plot.plot_profiles(ms.profile(result, MODEL.params[0]))
    figure.draw_without_rendering()
    curve, threshold, _ = figure.axes[0].lines
    slope, fall = curve.get_xydata().T
    assert fall == pytest.approx(((slope - LINE.slope) / LINE.stderr) ** 2 / 2, abs=1e-2)
    assert threshold.get_ydata()[0] == pytest.approx(stats.chi2.ppf(0.95, 1) / 2)


def test_the_waterfall_has_a_plateau_for_each_optimum():
    # Left of zero, the bound keeps the slope p^2 at 1 or under.
    model = ms.Model(lambda t, x, p: [p[0] ** 2], 1, 1)
    data = ms.Experiment(T, Z, sigma=1.0)
    figure = ms.plot.plot_multistart(ms.multistart(model, data, (-1, 3), [[-0.9], [2.0], [3.0]]))
    stuck = Z - T
    fall = (12 * stuck.var() - RESIDUALS @ RESIDUALS) / 2
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx([0, 0, fall], rel=1e-5, abs=1e-4)
    assert "2 of 3 starts" in figure.get_suptitle()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kind": "pie"}, "kind must be one of"),
        ({"output": 0}, "Did you mean 'outputs'"),
        ({"outputs": "absent"}, "outputs names 'absent'"),
        ({"outputs": [0] * 65}, "65 panels"),
        ({"level": 95}, "between 0 and 1"),
        ({"kind": "shooting", "iterations": [99]}, "iterations must be from 0"),
    ],
)
def test_bad_options_leave_no_figure_behind(line, options, words):
    with pytest.raises(ValueError, match=words):
        line.plot(**options)
    assert not plt.get_fignums()
