import numpy as np
import pytest
from scipy.io import savemat

from unfolded_isac import load_design, solve
from unfolded_isac.evaluation.methods import METHODS
from unfolded_isac.evaluation.studies import compare
from unfolded_isac.plots.style import COLOURS

BRIEF = ("study.compare.methods=[null_steering]", "study.compare.iterations=0")


@pytest.fixture(scope="module")
def default(study):
    return study("study.compare.iterations=3")


def test_the_table_holds_the_figures_of_the_saved_designs(default):
    rows = default.rows("compare")
    assert {"null_steering", "start", "unfolded", "iterative", "slsqp"} <= {row["method"] for row in rows}
    for row in rows:
        design = load_design(default.folder / "designs" / f"{row['method']}{'_subset' * (row['instances'] == 2)}.npz")
        assert row["secrecy"] == pytest.approx(design.score.mean())
        assert row["feasible"] == pytest.approx(100 * design.feasible.mean())
        assert f"{row['secrecy']:.2f} ± {row['secrecy_high'] - row['secrecy']:.2f}" in default.report


def test_slow_methods_are_compared_on_the_same_instances(default):
    whole, fast, slow = (
        load_design(default.folder / "designs" / f"{name}.npz").problem.channels
        for name in ("unfolded", "unfolded_subset", "slsqp_subset")
    )
    assert np.array_equal(fast, slow)
    assert np.array_equal(slow, whole[[0, -1]])
    rows = default.rows("compare", instances=2)
    best = max(row["score"] for row in rows)
    assert [row["behind"] for row in rows] == pytest.approx([best - row["score"] for row in rows])


def test_the_convergence_plot_ends_at_the_tables_figures(default):
    assert default.shows("convergence_curves", "beam_pattern")
    assert default.report.count("`iterative` matches it") + default.report.count("`iterative` never matches") == 2
    for method in ("unfolded", "iterative"):
        last = default.rows("convergence_curves", method=method, start="regularised")[-1]
        assert last["secrecy"] == pytest.approx(default.row("compare", method=method, instances=2)["score"], rel=1e-3)


def test_each_method_has_a_colour_of_its_own():
    assert len({COLOURS[method] for method in METHODS}) == len(METHODS)


@pytest.mark.usefixtures("no_figures")
class TestOptions:
    def test_the_seed_fixes_the_results(self, study, default):
        first = default.row("compare", method="null_steering", instances=6)["secrecy"]
        assert study(*BRIEF).row("compare")["secrecy"] == first
        assert study(*BRIEF, "seed=1").row("compare")["secrecy"] != first

    @pytest.mark.parametrize(("layer", "method"), [("nqt", "unfolded"), ("preconditioned", "preconditioned")])
    def test_a_checkpoint_is_set_against_other_weights(self, study, weights, layer, method):
        mine, other = weights(layer, 2), weights(layer, 1)
        chosen = f"checkpoint='{mine.parent}'", f"study.compare.against='{other}'", f"study.compare.methods=[{method}]"
        results = study(*BRIEF, *chosen, "scenario.path_loss_spread_db=20")
        problem = load_design(results.folder / "designs" / f"{method}.npz").problem
        after, before = (solve(problem, method, checkpoint=path) for path in (mine, other))
        row, both = results.row("checkpoint", weights="checkpoint"), after.feasible & before.feasible
        assert results.row("compare")["secrecy"] == row["secrecy"] == pytest.approx(after.score.mean())
        assert row["gain"] == pytest.approx((after.score - before.score).mean()) != 0
        assert row["fairness_gain"] == pytest.approx((after.fairness - before.fairness)[both].mean())

    def test_a_checkpoint_is_set_against_the_shipped_weights_by_default(self, study, weights, default):
        row = study(*BRIEF, f"checkpoint='{weights()}'").row("checkpoint", weights="shipped")
        assert row["secrecy"] == pytest.approx(default.row("compare", method="unfolded", instances=6)["secrecy"])

    def test_weights_of_two_kinds_are_refused(self, study, weights):
        with pytest.raises(ValueError, match="these weights are for preconditioned"):
            study(f"checkpoint='{weights()}'", f"study.compare.against='{weights('preconditioned')}'")

    @pytest.mark.parametrize("suffix", ["npy", "npz", "mat"])
    def test_a_channel_file_is_used_whole(self, study, tmp_path, suffix):
        channels = np.random.default_rng(0).normal(size=(9, 2, 8, 2)).view(complex)[..., 0]
        path = tmp_path / f"mine.{suffix}"
        {"npy": np.save, "npz": np.savez, "mat": lambda path, array: savemat(path, {"H": array})}[suffix](
            path, channels
        )
        results = study(
            *BRIEF, f"channels.path='{path}'", "channels.axes=[sample,user,antenna]", "study.compare.designs=mat"
        )
        assert results.row("compare")["instances"] == 9
        assert load_design(results.folder / "designs/null_steering.mat").problem.channels == pytest.approx(channels)

    def test_all_ray_traced_samples_run(self, study, shared):
        source = f"channels.path='{shared / 'channels/polyu_raytraced.mat'}'", "channels.relative_snr=true"
        row = study(*BRIEF, *source).row("compare")
        assert row["instances"] == 5000
        assert row["feasible"] > 90

    def test_a_large_run_asks_for_progress_and_can_save_no_designs(self, study, monkeypatch):
        calls = []

        def recorded(problem, **options):
            calls.append((problem.shape[0], options.get("progress", False)))
            return solve(problem, **options)

        monkeypatch.setattr(compare, "_BAR_FROM", 40)
        monkeypatch.setattr("unfolded_isac.workbench.trial.solve", recorded)
        results = study(*BRIEF, "instances=40", "study.compare.designs=none")
        assert set(calls) == {(40, True), (1, False)}  # the one instance is the figure's
        assert not (results.folder / "designs").exists()
