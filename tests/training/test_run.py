import csv
import shlex
from pathlib import PurePosixPath

import numpy as np
import pytest
import torch
import yaml

from unfolded_isac import cli
from unfolded_isac.network.checkpoint import load_network, read_provenance, save_network, shipped
from unfolded_isac.system.simulation.scenario import Scenario
from unfolded_isac.training.config import path_override
from unfolded_isac.training.module import learning_rate
from unfolded_isac.training.opening import first_network
from unfolded_isac.training.state import State, load_state

QUICK_EVALUATION = ["study.compare.methods=[unfolded]", "study.compare.iterations=0", "device=cpu"]


def printed_command(output, label):
    line = next(line for line in output.splitlines() if line.startswith(label))
    program, *arguments = shlex.split(line.partition(":")[2])
    assert program == "unfolded-isac-evaluate"
    return arguments


def evaluated_score(path):
    with path.open(encoding="utf-8") as file:
        return float(next(csv.DictReader(file))["score"])


def test_a_short_run_improves_the_objective_and_evaluation_reproduces_its_figure(command, tiny, tmp_path, capsys):
    longer = ["trainer.steps=30", "validation.every=30", "validation.instances=128", "data.batch_size=32"]
    command(cli.train, *tiny, *longer, "scenario.path_loss_spread_db=20", "optimiser.learning_rate=0.02")
    (folder,) = tmp_path.glob("runs/train/*")
    assert [path.name for path in tmp_path.iterdir()] == ["runs"]
    state, output = load_state(folder), capsys.readouterr().out
    before, after = state.before["validation"], state.latest["validation"]
    assert after["objective/total"] > before["objective/total"]
    assert after["secrecy_rate"] > before["secrecy_rate"]
    assert f"{after['secrecy_rate']:.3f} bit/s/Hz" in output
    assert "tensorboard --logdir runs/train/" in output

    command(cli.evaluate, *printed_command(output, "On the validation set"), "output=again", *QUICK_EVALUATION)
    assert evaluated_score(tmp_path / "again/compare.csv") == pytest.approx(after["secrecy_rate"], rel=1e-4)
    assert read_provenance(folder)["validation_secrecy_rate"] == after["secrecy_rate"]


def test_fine_tuning_on_a_file_reports_held_out_figures_that_evaluation_reproduces(
    run, command, tiny, tmp_path, capsys
):
    first = run(tmp_path / "first")
    channels = np.random.default_rng(0).normal(size=(10, 3, 2, 8, 2)).view(complex)[..., 0]
    np.save(tmp_path / "mine.npy", channels)
    source = [f"channels.path='{tmp_path / 'mine.npy'}'", "channels.axes=[sample,subcarrier,user,antenna]"]
    changes = [f"init='{tmp_path / 'first'}'", "validation.instances=100", "scenario.power_sharing=pooled", "seed=5"]
    capsys.readouterr()
    command(cli.train, *tiny, *source, *changes, "output=tuned")
    state, output = load_state(tmp_path / "tuned"), capsys.readouterr().out
    assert "on 6 held-out instances" in output
    assert not torch.equal(state.weights["schedule.call_bias"], first.weights["schedule.call_bias"])

    reproduce = [*printed_command(output, "On the validation set"), *QUICK_EVALUATION]
    for weights, figures in (("first", state.before), ("tuned", state.latest)):
        command(cli.evaluate, *reproduce, f"checkpoint={weights}", f"output=of_{weights}")
        score = evaluated_score(tmp_path / f"of_{weights}/compare.csv")
        assert score == pytest.approx(figures["validation"]["secrecy_rate"], rel=1e-4)

    provenance = read_provenance(tmp_path / "tuned")
    assert provenance["seed"] == 5
    assert "channels.path=mine.npy" in provenance["command"]
    assert str(tmp_path).encode() not in (tmp_path / "tuned/weights.safetensors").read_bytes()


@pytest.mark.parametrize(("model", "method"), [("nqt", "unfolded"), ("preconditioned", "preconditioned")])
def test_fine_tuning_begins_at_the_shipped_weights_and_leaves_them_alone(command, tiny, tmp_path, model, method):
    original = shipped(method).read_bytes()
    small = [override for override in tiny if not override.startswith("model.")]
    tuning = ["experiment=finetune", f"model={model}", "trainer.steps=1", "optimiser.learning_rate=1e-6"]
    command(cli.train, *small, *tuning, "output=tuned")
    tuned, given = (load_network(path).state_dict() for path in (tmp_path / "tuned", shipped(method)))
    torch.testing.assert_close(tuned, given, atol=2e-6, rtol=0)
    assert shipped(method).read_bytes() == original


def test_weights_of_another_model_are_refused_with_the_keys_to_pass(run, tmp_path):
    run(tmp_path / "first", "trainer.steps=1")
    with pytest.raises(ValueError, match=r"^init: .* pass model\.layers=1$"):
        run(tmp_path / "second", f"init='{tmp_path / 'first'}'", "model.layers=2")


@pytest.mark.parametrize("change", ["model.layers=0", "model.learn=kappa", "scenario.targets=0", "scenario.users=1"])
def test_variants_learn_from_either_start(run, tmp_path, change):
    states = [
        run(tmp_path / str(steps), change, "data.matched_filter_share=0.5", f"trainer.steps={steps}")
        for steps in (1, 4)
    ]
    assert states[1].skipped == 0
    assert any(not torch.equal(value, states[0].weights[name]) for name, value in states[1].weights.items())


def test_the_learning_rate_warms_up_and_then_follows_a_cosine(config):
    optimiser = config().optimiser
    rates = np.array([learning_rate(step, 1001, optimiser) for step in range(1001)])
    np.testing.assert_allclose(rates[:30], np.linspace(1e-4, 3e-3, 30))

    adam = torch.optim.Adam([torch.zeros(1)], lr=3e-3)
    cosine = torch.optim.lr_scheduler.CosineAnnealingLR(adam, T_max=970, eta_min=3e-5)
    for rate in rates[30:]:
        assert rate == pytest.approx(cosine.get_last_lr()[0])
        adam.step()
        cosine.step()


@pytest.mark.parametrize("name", ["=1+1", "a|b, $c", "12", 'ρ "fair" `x`'])
def test_a_runs_name_stays_text_in_the_commands_that_it_prints(run, config, tmp_path, monkeypatch, capsys, name):
    monkeypatch.chdir(tmp_path)
    run(name, "trainer.steps=1")
    resume = shlex.split(capsys.readouterr().out.splitlines()[0].partition("pass ")[2])
    assert config(*resume).resume == name
    option = yaml.safe_load((tmp_path / name / "channels/validation.yaml").read_bytes().decode("utf-8"))
    assert option["channels"]["path"] == str(tmp_path.resolve() / name / "validation.npz")


@pytest.mark.parametrize("name", ["runs/a", "runs/${seed}", r"runs\${seed}", "null", "[a]", "it's", "1e3/2"])
def test_any_path_reads_back_from_its_override(config, name):
    assert config(*shlex.split(path_override("resume", PurePosixPath(name)))).resume == name


def test_a_new_network_can_take_over_anothers_learned_start(config, tiny, perturbed, tmp_path):
    given, batch = perturbed("nqt", 3, hidden=4), Scenario().draw(np.random.default_rng(0), 2).batch()
    save_network(given, tmp_path / "weights.safetensors", {})
    changes = [*tiny, "model=preconditioned", f"init_start='{tmp_path}'"]
    network = first_network(config(*changes), State({}, ""))
    torch.testing.assert_close(network(batch, layers=0), given(batch, layers=0))
    assert not network.schedule.user_heads[-1].weight.any()
    with pytest.raises(ValueError, match=r"^init_start: needs model\.hidden=4"):
        first_network(config(*changes, "model.hidden=5"), State({}, ""))


def test_keeping_the_start_trains_the_layers_alone(run, perturbed, tmp_path):
    given, batch = perturbed("nqt", 1, hidden=4), Scenario().draw(np.random.default_rng(0), 2).batch()
    save_network(given, tmp_path / "weights.safetensors", {})
    run(tmp_path / "run", f"init='{tmp_path}'", "optimiser.keep_start=true")
    trained = load_network(tmp_path / "run")
    assert torch.equal(trained(batch, layers=0).beams, given(batch, layers=0).beams)
    assert not torch.equal(trained(batch).beams, given(batch).beams)
    with pytest.raises(ValueError, match=r"^optimiser\.keep_start: needs"):
        run(tmp_path / "none", "optimiser.keep_start=true", "model.layers=0")
