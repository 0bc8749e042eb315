"""Published runs: they stand, they are labelled, and they never pass for the user's."""

import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import cells as queue
import figures
import ledger as publishing
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cobra
from cobra.experiments import Experiment, Run, published, run_all
from cobra.experiments.reporting import exhibits, ledger
from cobra.experiments.reporting.cells import cells_of
from cobra.experiments.reporting.labels import label, provenance
from cobra.experiments.reporting.tables import table_of
from cobra.runs import jobs
from cobra.runs.identity import as_dict, computed_as, config_key, recipe_hash
from cobra.runs.rows import frame_of, runs_of
from cobra.runs.run import recipe_of
from cobra.sets.distilled import PUBLISHED_SETS
from cobra.settings.profiles import PROFILES
from cobra.support.digests import source_hash_of

ROOT = Path(__file__).parents[2]
OURS = ROOT / "paper_figures/published"
TINY = {"iterations": 1, "width": 4, "real_batch": 10, "eval_steps": 2, "eval_width": 4, "compile": False}


def table(results):
    return table_of(1, "A test", results)


@pytest.fixture
def spare_ledger(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "PUBLISHED", shutil.copytree(ledger.PUBLISHED, tmp_path / "published"))
    monkeypatch.setattr(publishing, "commit_of", lambda source: "abc1234" * (source != "edited"))


def test_every_published_recipe_is_still_its_profiles():
    assert not publishing.stale(published()), "Run these again, or take them out of the ledger."


def test_a_changed_profile_makes_its_rows_stale(monkeypatch):
    best, rows = PROFILES["best"], published()
    monkeypatch.setitem(PROFILES, "best", lambda *arguments: best(*arguments) | {"lr": 0.123})
    assert publishing.stale(rows) == runs_of(rows[rows.profile == "best"]) != []


def test_every_row_says_how_it_was_made_and_comes_once():
    rows = published()
    assert set(rows.status) == {"published"} and "smoke" not in set(rows.profile)
    assert rows.commit.str.fullmatch("[0-9a-f]{7,}").all() and rows.date.str.fullmatch(r"20\d\d-\d\d-\d\d").all()
    assert rows.precision.str.match("fp32|tf32|bf16").all() and (rows[["torch", "hardware", "device"]] > "").all(
        axis=None
    )
    assert len({(config_key(run), run.seed) for run in runs_of(rows)}) == len(rows)


def test_every_row_is_found_when_all_are_asked_for_at_once():
    assert len(ledger.published_like(published())) == len(published())


def test_a_store_enters_the_ledger_once_and_spares_no_run(spare_ledger, tmp_path, monkeypatch):
    run, before = Run("cmnist-fg", overrides=TINY), published()
    mine = run_all([run, replace(run, profile="smoke")], tmp_path / "ours", device="cpu")
    assert mine.device.tolist() == ["cpu", "cpu"] and set(mine.precision) <= {"fp32", "bf16"}
    assert publishing.publish(tmp_path / "ours") == {"added": 1, "made under smoke": 1}
    assert publishing.publish(tmp_path / "ours") == {"there already": 1, "made under smoke": 1}
    pd.testing.assert_frame_equal(published()[:-1][before.columns], before)
    assert published().iloc[-1][["accuracy", "commit"]].tolist() == [round(mine.accuracy[0], 6), "abc1234"]

    own = Experiment("table1", {"profile": "fast", "budget": 0, "store": tmp_path / "yours", "out_dir": tmp_path})
    assert own.run([run], table).status.tolist() == pd.read_csv(tmp_path / "table1.csv").status.tolist() == ["not run"]
    assert f"| this package, 1 seed | {mine.accuracy[0]:.1f}" in (tmp_path / "table1.md").read_text()
    monkeypatch.setattr(jobs, "_measure", lambda *_: {"accuracy": 1.0, "eod": 2.0, "eod_floor": 3.0})
    assert run_all([run], tmp_path / "yours", device="cpu").accuracy[0] == 1


def test_changed_code_or_a_changed_recipe_is_refused(spare_ledger, tmp_path, monkeypatch):
    run, fast = Run("cmnist-fg", overrides=TINY), PROFILES["fast"]
    run_all([run], tmp_path / "store", device="cpu")
    origin = jobs._origin
    monkeypatch.setattr(jobs, "_origin", lambda job: origin(job) | {"source": "edited"})
    run_all([replace(run, seed=1)], tmp_path / "store", device="cpu")
    monkeypatch.setitem(PROFILES, "fast", lambda *arguments: fast(*arguments) | {"lr": 0.123})
    assert publishing.publish(tmp_path / "store") == {"made with another recipe": 1, "not made by committed code": 1}


def test_filling_the_ledger_skips_what_it_holds(monkeypatch, tmp_path):
    asked, held = [], Run("cifar10s", profile="best")
    monkeypatch.setattr(queue, "run_all", lambda runs, *_, **__: asked.extend(runs))
    queue.run_cells([held, replace(held, seed=99)], tmp_path)
    assert [run.seed for run in asked] == [99]


def test_an_exhibit_holds_the_sets_pictures(spare_ledger, digits):
    small, run = cobra.distill(digits[0], profile="smoke"), Run("cmnist-fg")
    publishing.write_images(exhibits.exhibit_path(run), small)
    np.testing.assert_allclose(exhibits.published_images(run).pictures(), small.pictures(), atol=0.51 / 255)


def test_a_shipped_set_has_the_evaluation_of_its_row_though_another_run_made_it(spare_ledger, tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "exhibit_path", lambda run: tmp_path / f"{recipe_of(run).eval_steps}.safetensors")
    runs = [Run("cmnist-fg", overrides=TINY | {"eval_steps": steps}) for steps in (1, 2)]
    run_all(runs, tmp_path / "store", device="cpu")
    publishing.publish(tmp_path / "store")
    assert [cobra.Distilled.load(tmp_path / f"{steps}.safetensors").recipe.eval_steps for steps in (1, 2)] == [1, 2]


def test_the_sets_that_we_ship_are_those_of_the_ledger_and_show_no_face():
    files = sorted(PUBLISHED_SETS.glob("*.safetensors"))
    runs = {exhibits.exhibit_path(run): run for run in runs_of(published().query("profile in ['best', 'paper']"))}
    assert set(files) == runs.keys() - {None} and sum(path.stat().st_size for path in files) < 15e6
    assert {runs[path].dataset for path in files} == {"cfmnist-bg", "cfmnist-fg", "cifar10s", "cmnist-bg", "cmnist-fg"}
    for run in map(runs.get, files):
        small = cobra.Distilled.published(run.dataset, run.profile, run.objective)
        assert (small.recipe, small.seed) == (recipe_of(run), 0)
        assert f"`{run.dataset}`" in (PUBLISHED_SETS / "README.md").read_text(encoding="utf-8")
    for name in ("utkface", "../published/cifar10s", "", None):
        with pytest.raises(ValueError, match="published set"):
            cobra.Distilled.published(name)


@pytest.mark.parametrize("name", ["cmnist-fg", "cmnist-bg"])
def test_a_shipped_set_teaches_the_digits_of_every_colour(name):
    test = cobra.load(name)[1].subset(slice(None, None, 5))
    assert cobra.evaluate(cobra.Distilled.published(name), test, eval_width=16, eval_steps=60).accuracy > 85


@pytest.mark.parametrize("column", ["ipc", "seed", "draw"])
def test_a_row_leads_back_to_its_run_though_its_numbers_became_floats(column):
    run = Run("cmnist-fg", ipc=50, seed=3, draw=1)
    assert runs_of(frame_of([run], [{}]).astype({column: float})) == [run]


def test_colour_draws_are_not_mixed():
    def published_draws(draw):
        asked = frame_of([Run("cmnist-fg", profile="fast", draw=draw)], [{}])
        return ledger.published_like(asked).draw.tolist()

    assert published_draws(1) == []
    assert published_draws(2) == [2, 2, 2]


def test_a_ledger_row_that_is_no_run_is_an_error(spare_ledger):
    rows = pd.read_csv(ledger.PUBLISHED / "ledger.csv", dtype=str)
    rows.loc[0, "profile"] = "forgotten"
    rows.to_csv(ledger.PUBLISHED / "ledger.csv", index=False)
    with pytest.raises(ValueError, match="forgotten"):
        ledger.is_published(Run("cmnist-fg"))


def test_only_a_difference_beyond_the_seeds_is_marked():
    ours = ledger.published_under("best").query("dataset == 'cifar10s' and variant == ''").assign(status="done")
    for seed in range(3):  # any one of our own seeds is no surprise
        assert not cells_of(1, ours[ours.seed == seed]).differs.any()
    shifted = ours.assign(eod=ours.eod + 40 * (ours.objective == "cobra"))
    assert cells_of(1, shifted).query("differs")[["objective", "metric"]].values.tolist() == [["cobra", "eod"]]
    assert table(shifted).markdown().count("†") == 2 and "†" not in table(ours).markdown()


@pytest.mark.parametrize("profile", ["fast", "best"])
def test_a_cell_with_a_known_fault_is_marked_but_never_the_papers(profile):
    runs = [Run("cmnist-fg", objective=name, profile=profile) for name in ("vanilla", "cobra")]
    shown = table(frame_of(runs, [{"status": "not run"}] * 2))
    marked = shown.grid[["Vanilla", "COBRA"]].map(lambda text: "§" in text).values.tolist()
    assert marked == [[profile == "fast", False], [False, False]] and ("§" in shown.note) == (profile == "fast")


@pytest.mark.parametrize("metrics", [["accuracy"], ["eod"], ["accuracy", "eod"], ["eod", "accuracy"]])
def test_a_doubt_about_eod_marks_only_the_cells_that_show_it(metrics):
    results = frame_of([Run("cifar10s", ipc=50, variant="skew=0.6", profile="fast")], [{"status": "not run"}])
    assert ("§" in table_of(2, "Skew", results, metrics=metrics).grid.COBRA[0]) == ("eod" in metrics)


@pytest.mark.parametrize(("variant", "marked"), [("skew=0.6", False), ("gap=2", True)])
def test_the_full_data_is_marked_only_where_it_stays_far_from_the_paper(variant, marked):
    runs = [Run("cifar10s", objective=name, ipc=50, variant=variant, profile="fast") for name in ("vanilla", "full")]
    shown = table_of(2, "Sweeps", frame_of(runs, [{"status": "not run"}] * 2))
    assert ("§" in shown.grid["Full data"][0]) == marked


def test_no_fair_set_of_fast_is_much_worse_than_the_real_images_that_it_began_with():
    runs = published().query("profile == 'fast' and variant == '' and overrides == '' and eval_profile == ''")
    scores = runs[runs.encoder.isna()].pivot_table("accuracy", ["backbone", "ipc", "dataset"], "objective")
    gains = (scores.cobra - scores.balanced).dropna()
    assert {("dm", 10), ("dm", 100), ("idc", 100)} <= set(gains.index.droplevel("dataset")) and gains.min() > -2


def test_fairdd_is_computed_once_where_it_is_cobra(tmp_path):
    runs = [Run("cmnist-fg", "dm", name, 1, overrides=TINY) for name in ("fairdd", "cobra")]
    results = run_all(runs, tmp_path, device="cpu")
    assert len(list(tmp_path.glob("results/*"))) == 1 and table(results).grid["FairDD"][0] == "= COBRA"
    for other in ({"backbone": "dc"}, {"profile": "paper"}, {"overrides": {"distance": "l1"}}):
        assert computed_as(replace(runs[0], **other)).objective == "fairdd"


def test_a_run_from_an_installed_package_is_traced_to_its_commit(tmp_path, monkeypatch):
    def commit(text):
        (package / "a.py").write_text(text)
        git = ["git", "-c", "user.name=a", "-c", "user.email=a@example.org"]
        for words in (["add", "."], ["commit", "-qm", "a change"]):
            subprocess.run([*git, *words], cwd=package.parent, check=True)
        return publishing.git("rev-parse", "--short", "HEAD")[0]

    (package := tmp_path / "clone/cobra").mkdir(parents=True)
    subprocess.run(["git", "init", "-q"], cwd=package.parent, check=True)
    monkeypatch.setattr(publishing, "ROOT", package.parent)
    first, _ = commit("x = 1\n"), commit("x = 2\n")
    (installed := tmp_path / "site").mkdir()
    for text, expected in {b"x = 1\r\n": first, b"x = 3\n": ""}.items():
        (installed / "a.py").write_bytes(text)
        assert publishing.commit_of(source_hash_of(installed)) == expected


def test_a_run_of_the_users_own_code_is_refused(spare_ledger, tmp_path):
    def cobra(real, distance):
        return distance(real.barycenter())

    run_all([Run("cmnist-fg", objective=cobra, overrides=TINY)], tmp_path / "store", device="cpu")
    assert publishing.publish(tmp_path / "store") == {"not made by committed code": 1}


def test_a_paper_run_is_shown_whatever_its_precision_and_its_spread_is_labelled(spare_ledger):
    run = Run("cfmnist-bg", profile="paper", seed=7, overrides={"precision": "auto"}, eval_runs=5)
    origin = jobs._origin(jobs.Job(run, recipe_of(run), None, (), "", ""))
    scores = {
        "accuracy": 70.0,
        "eod": 30.0,
        "eod_eval_std": 1.5,
        "hardware": "a made-up card",
        "precision": "bf16",
        "finished": "2000-01-01",
    }
    rows = published().query("profile != 'paper'")
    rows.to_csv(ledger.PUBLISHED / "ledger.csv", index=False)
    ledger.read_ledger.cache_clear()
    publishing.add(scores | {"origin": origin}, None)
    asked = frame_of([Run("cfmnist-bg", profile="paper")], [{"status": "not run"}])
    shown = table_of(9, "A test", asked, metrics=["eod"])
    assert shown.grid.COBRA[0] == "30.0 ± 1.5‡" and "‡" in shown.note


@pytest.mark.parametrize(
    "used",
    [["bf16", "fp32"], ["bf16", "bf16 + fp32"], ["fp32 + bf16", "bf16 + fp32"], ["fp32", "bf16; evaluated on fp32"]],
)
def test_each_precision_and_machine_is_named_once_though_a_run_was_resumed_on_another(used):
    machines = [entry.replace("bf16", "Card A").replace("fp32", "Chip B, 2 threads") for entry in used]
    said = provenance(pd.DataFrame({"profile": "paper", "precision": used, "hardware": machines}))
    assert [said.count(name) for name in ("paper", "bf16", "fp32", "Card A", "Chip B")] == [1] * 5


def test_only_a_timing_tells_its_number_of_threads():
    rows = pd.DataFrame({"profile": ["fast"], "hardware": "Chip B, 2 threads"})
    assert "2 threads" not in provenance(rows)
    assert "2 threads" in provenance(rows.assign(time_ms=5.0))


def test_git_ignores_what_a_users_run_writes():
    paths = ["out.ipynb", "runs/sets/a.json", *(f"paper_figures/{name}/table1.csv" for name in PROFILES)]
    asked = [*paths, "paper_figures/published/fast/table1.csv"]
    ignored = subprocess.run(["git", "check-ignore", "--no-index", *asked], cwd=ROOT, capture_output=True, text=True)
    assert ignored.stdout.split() == paths


def test_the_published_files_are_those_of_the_ledger(tmp_path, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # slow, and no picture is compared
    figures.draw(tmp_path)
    drawn, committed = ({path.relative_to(root) for path in root.glob("*/*")} for root in (tmp_path, OURS))
    assert drawn == committed
    for path in drawn:
        if path.suffix in (".md", ".tex"):
            assert (tmp_path / path).read_bytes() == (OURS / path).read_bytes(), f"Run `make figures` for {path}."


@pytest.mark.parametrize("path", sorted((ROOT / "nbs").glob("*.ipynb")), ids=lambda path: path.stem)
def test_no_smoke_number_is_committed(path):
    assert "profile smoke" not in str([cell.get("outputs") for cell in json.loads(path.read_bytes())["cells"]])


def check_verdict(table, rival, name, differences):
    """Compare a verdict in the table of `best` with SciPy's interval. Fewer than three seeds must give none."""
    if len(differences) < 3:
        shown = re.search(rf"{rival}: .*?{label(name)} ([-+.\d]+)(;| \|)", table)[1]
        assert float(shown) == pytest.approx(differences.mean(), abs=0.1)
        return
    low, high = stats.ttest_1samp(differences, 0).confidence_interval()
    word = "undecided" if low <= 0 <= high else "better" if (low > 0) == (name == "accuracy") else "worse"
    *shown, said = re.search(rf"{rival}: .*?{label(name)} (\S+) \((\S+) to (\S+)\), (\w+)", table).groups()
    assert list(map(float, shown)) == pytest.approx([differences.mean(), low, high], abs=0.1)  # rounded twice
    assert said == word


@pytest.mark.parametrize("dataset", ["cmnist-fg", "cmnist-bg", "cfmnist-fg", "cfmnist-bg", "cifar10s", "utkface"])
def test_the_figures_and_verdicts_of_best_are_the_ledgers(dataset):
    drawn = (ROOT / "paper_figures/published/best/best_runs3.md").read_text(encoding="utf-8")
    drawn, *record = re.search(rf"(?s)({label(dataset)} \|.*?)any paper, best \| (\S+) \| (\S+)", drawn).groups()
    runs = ledger.published_under("best").query("variant == '' and dataset == @dataset").set_index("seed")
    ours = runs[runs.objective == "cobra"]
    assert 0 in ours.index and set(runs.eval_runs) == {3}
    for name, top in zip(("accuracy", "eod"), record):
        check_verdict(drawn, "any paper", name, ours[name] - float(top))
        for objective, rival in runs[runs.objective != "cobra"].groupby("objective"):
            check_verdict(drawn, f"{label(objective)}.*this", name, (ours[name] - rival[name]).dropna())


@pytest.mark.parametrize("path", sorted((ROOT / "nbs").rglob("[!.]*.ipynb")), ids=lambda path: path.stem)
def test_no_stored_output_warns_of_the_machine_that_ran_it(path):
    outputs = str([cell.get("outputs") for cell in json.loads(path.read_bytes())["cells"]])
    assert not re.search(r"this processor has no bf16|TqdmWarning|site-packages", outputs)


def test_a_run_on_an_encoder_enters_only_with_its_revision(monkeypatch):
    monkeypatch.setattr(publishing, "made_by", lambda origin: "a commit")
    run = Run("pacs-s", seed=99, encoder="timm/resnet18.a1_in1k")
    result = {"origin": {"run": as_dict(run), "recipe_hash": recipe_hash(run)}}
    assert publishing.refusal(result) == "made with an encoder of unknown revision"
    assert publishing.refusal(result | {"encoder_revision": "0" * 40}) == ""
