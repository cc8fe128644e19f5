"""Every page against the program. Pages on recordings, papers and boards are also run in their own areas."""

import re
import shlex
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import seizure_tf
from seizure_tf import datasets, models
from seizure_tf.datasets.registry import all_datasets
from seizure_tf.datasets.simulated import five_sets
from seizure_tf.export.export import convert_run
from seizure_tf.training.classifier.trainer import ClassifierTrainer
from tests.command_line import commands, flags
from tests.datasets.public.bonn_files import write_bonn
from tests.detection.signals import eeg, write_edf

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("models_export/*.md")])


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)


def command_lines(page):
    """The arguments of each `seizure-tf` line in the page's shell blocks."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    found = (re.match(r"\s*(?:\w+=\S+ )*seizure-tf ([^|<>&;#]*)", line) for line in lines)
    return [shlex.split(match[1]) for match in found if match]


@pytest.fixture
def quick(workdir, monkeypatch):
    """Little data, short training and no child process: the same code, in seconds."""
    monkeypatch.setattr(five_sets, "RECORDINGS_IN_SET", 5)
    monkeypatch.setattr("seizure_tf.export.export.convert_in_child", convert_run)
    recipe_of = ClassifierTrainer.recipe.fget
    monkeypatch.setattr(ClassifierTrainer, "recipe", property(lambda own: replace(recipe_of(own), epochs=3)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_lead_somewhere(page):
    known = commands()
    for arguments in command_lines(page):
        n_words = 2 if " ".join(arguments[:2]) in known else 1
        known[" ".join(arguments[:n_words])].make_context("seizure-tf", arguments[n_words:])
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).strip().lower().replace(" ", "-") for h in headings]


def test_the_reference_has_every_command_flag_and_name():
    sections = {part.split()[0]: part for part in text("docs/commands.md").split("\n## ")[1:]}
    for name, command in commands().items():
        documented = set(re.findall(r"--[\w-]+", sections[name.split()[0]])) | {"--json", "--verbose"}
        assert set(flags(command)) <= documented, name
    assert set(seizure_tf.__all__) <= set(re.findall(r"`(\w+)`", text("docs/python-api.md")))
    listed = {"README.md", *re.findall(r"\((\S+?\.md)\)", text("docs/README.md"))}
    assert {page.name for page in ROOT.glob("docs/*.md")} <= listed


def test_the_readme_runs(quick, cli):
    write_edf(Path("night.edf"), eeg(20, []))
    ran = []
    for arguments in command_lines("README.md"):
        if arguments[:2] != [
            "data",
            "fetch",
        ]:  # tests/datasets/public/test_download.py runs that, on loopback
            outcome = cli(*arguments, *(["--budget-ms", 1000] if arguments[0] == "bench" else []))
            # A busy machine may fail the demo's budget, and nothing else.
            assert outcome.code == 0 or "over the budget" in outcome.err, outcome.err
            ran.append(arguments[0])
            if arguments[0] == "demo":
                assert "uses simulated EEG" in outcome.err
                assert Path(outcome.out.splitlines()[-1].split(": ", 1)[1]).is_file()
    assert {"demo", "train", "export", "bench", "detect"} <= set(ran)


def test_the_pages_on_training_and_data_run(quick, cli, workdir):
    write_bonn(workdir / "data" / "bonn", n_recordings=5)
    for arguments in command_lines("docs/training.md") + command_lines("docs/data.md"):
        # tests/training/test_train.py has an interrupted run to resume, and folds.
        if not {"fetch", "helsinki", "--resume", "--folds"} & set(arguments):
            outcome = cli(*arguments)
            assert outcome.code == 0, outcome.err
            assert "bonn" in outcome.out.lower()


def test_the_python_page_runs(quick, capsys):
    for block in blocks("docs/python-api.md", "python"):
        exec(block, {})
    assert len(capsys.readouterr().out.splitlines()) == 4


def test_one_file_adds_a_model_and_one_a_data_set(quick, workdir, monkeypatch, request):
    for package, source in zip((models, datasets), blocks("CONTRIBUTING.md", "python"), strict=True):
        folder = workdir / package.__name__
        folder.mkdir()
        (folder / "contributed.py").write_text(source)
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(folder)])
        request.addfinalizer(lambda name=package.__name__: sys.modules.pop(f"{name}.contributed", None))
    for registry in (seizure_tf.all_models, all_datasets):
        registry.cache_clear()
        request.addfinalizer(registry.cache_clear)
    rng = np.random.default_rng(0)
    for name in (f"clinic-p{patient}-{label}" for patient in range(4) for label in ("rest", "seizure")):
        np.save(workdir / name, rng.normal(0, 30, (600, 1)).astype(np.float32))
    run = seizure_tf.train("tiny", data=workdir)
    assert (run.record["trained_on"]["data"], run.record["trained_on"]["grouped_by"]) == ("clinic", "patient")
    assert seizure_tf.export_run(run).parity.max_probability_error < 1e-4
