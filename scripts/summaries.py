"""The passages of the README and of the report's first page that hold figures, computed from the ledger."""

import numpy as np
import pandas as pd

from cobra import paper
from cobra.experiments import published
from cobra.experiments.reporting.intervals import changes, interval, with_interval
from cobra.experiments.reporting.labels import all_used, counted, label
from cobra.experiments.reporting.verdicts import verdicts_on
from cobra.paper.report import beside_the_paper, coverage, our_runs

DATASETS = ["cmnist-fg", "cmnist-bg", "cfmnist-fg", "cfmnist-bg", "cifar10s", "utkface"]
OUTCOMES = {
    "yes": "Reproduces",
    "in part": "Reproduces, but with a smaller effect",
    "no": "Does not reproduce",
    "undecided": "Undecided",
    "not tested": "Not tested",
}


def markdown(rows: list[list[str]]) -> str:
    return "\n".join(f"|{'|'.join(row)}|" for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]])


def dm_runs(profile: str) -> pd.DataFrame:
    runs = published().query("profile == @profile and backbone == 'dm' and ipc == 10 and measure == 'fairness'")
    return runs[(runs.variant == "") & (runs.eval_profile == "") & runs.overrides.isin(["", "{'precision': 'auto'}"])]


def ours(runs: pd.DataFrame, dataset: str, objective: str) -> str:
    # Summed as the tables sum them: another order can round a mean such as 76.15 the other way.
    scores = runs.groupby(["dataset", "objective"])[["accuracy", "eod"]].mean().loc[dataset, objective]
    return f"{scores.accuracy:.1f} ({scores.eod:.1f})"


def their_scores(dataset: str, objective: str) -> pd.Series:
    numbers = paper.paper_numbers(1).query("backbone == 'dm' and ipc == 10")
    return numbers[(numbers.dataset == dataset) & (numbers.objective == objective)].set_index("metric").value


def theirs(dataset: str, objective: str) -> str:
    scores = their_scores(dataset, objective)
    return f"{scores.accuracy:.1f} ({scores.eod:.1f})"


def results() -> str:
    fast, best = dm_runs("fast"), dm_runs("best")
    rows = [["Dataset", "Vanilla", "The paper's", "COBRA", "The paper's", "Our `best` COBRA"]]
    for name in DATASETS:
        pairs = [
            text
            for objective in ("vanilla", "cobra")
            for text in (ours(fast, name, objective), theirs(name, objective))
        ]
        rows.append([label(name), *pairs, ours(best, name, "cobra")])
    return markdown(rows)


def lead_under_paper(runs: pd.DataFrame) -> str:
    sentences, pairs = [], []
    for name, rows in runs.groupby("dataset"):
        if len(leads := changes(rows[rows.objective == "cobra"], rows[rows.objective == "fairdd"], "eod")):
            claimed = their_scores(name, "fairdd").eod - their_scores(name, "cobra").eod
            finding = "COBRA leads FairDD by" if leads.mean() > 0 else "COBRA is not ahead of FairDD: its lead is"
            sentences.append(
                f"On {label(name)}, {finding} {with_interval(leads)} points of EOD, against the paper's {claimed:+.1f}."
            )
            pairs.append(leads)
    if not pairs:
        return "No dataset has both FairDD and COBRA, so COBRA's lead is untested under this recipe."
    if not any(np.isfinite(interval(leads)).all() for leads in pairs):
        most = counted(max(map(len, pairs)), "distillation")
        sentences.append(f"**Whether the lead reproduces is undecided:** {most} a row is too few for an interval.")
    return " ".join(sentences)


def paper_profile() -> str:
    runs = dm_runs("paper")
    if runs.empty:
        return "No run of the `paper` profile, the authors' own recipe, has ended yet."
    rows = [["Dataset", "Objective", "Distillations", "Under `paper`", "The paper's"]]
    for (name, objective), seeds in runs.groupby(["dataset", "objective"]):
        rows.append(
            [label(name), label(objective), str(len(seeds)), ours(runs, name, objective), theirs(name, objective)]
        )
    precisions = " and ".join(sorted(all_used(runs, "precision")))
    opening = f"The `paper` profile is the authors' own recipe. These runs of it are DM at IPC 10, in {precisions}."
    return "\n\n".join([opening, markdown(rows), lead_under_paper(runs)])


def photos() -> str:
    runs = published().query("dataset == 'pacs-s' and encoder == 'timm/resnet18.a1_in1k' and eval_encoder.isna()")
    one, full = runs.query("objective == 'cobra' and ipc == 1"), runs.query("objective == 'full' and overrides == ''")
    return (
        f"On [skewed PACS photos](nbs/photos.ipynb), one distilled image a class trains a probe on ResNet18 to "
        f"{one.accuracy.mean():.1f}% accuracy ({counted(len(one), 'seed')}). A plain probe on all the photos gets "
        f"{full.accuracy.mean():.1f}%."
    )


def findings(board: pd.DataFrame) -> str:
    def lead(text: str) -> str:
        row = board.set_index("Claim").loc[text]
        return f"{row.Ours} points of EOD ({row['95% interval']}), against the paper's {row.Paper}"

    def outcome(text: str) -> str:
        return OUTCOMES[board.set_index("Claim").Reproduces[text]]

    vanilla, fairdd = "COBRA is fairer than vanilla", "COBRA is fairer than FairDD"
    noise = "With noisy groups COBRA is fairer than vanilla"
    return "\n".join(
        [
            f"- **{outcome(vanilla)}: {vanilla}.** Over Table 1 it leads by {lead(vanilla)}.",
            f"- **{outcome(fairdd)} under `fast`: {fairdd}.** With DC it leads by {lead(fairdd)}. "
            "With DM, CAFE and IDC, `fast` makes the two the same computation.",
            f"- **{outcome(noise)}: COBRA stays fairer than vanilla with wrong group labels.** "
            f"It leads by {lead(noise)}.",
        ]
    )


def claims(board: pd.DataFrame) -> str:
    rows = [["Outcome", "The paper's claim, and its table"]]
    for outcome, words in OUTCOMES.items():
        if len(own := board[board.Reproduces == outcome]):
            rows.append([f"**{words}** ({len(own)})", "<br>".join(own.Claim + " (" + own.Table + ")")])
    return markdown(rows)


def agreement() -> str:
    cells, counts = beside_the_paper("fast").query("metric == 'accuracy'"), coverage().sum()
    excess, dm = cells.published - cells.paper, dict(list(dm_runs("fast").groupby("objective")))
    gain, change = (with_interval(changes(dm["balanced"], dm["cobra"], metric)) for metric in ("accuracy", "eod"))
    return (
        f"We have run {counts.published} of the {counts.cells} cells that need no BFFHQ. Their median accuracy differs "
        f"from the paper's by {excess.median():+.1f}, but {(excess.abs() > 5).sum()} of {len(excess)} are more than "
        "five points away. The paper has no baseline of real images picked evenly from the groups. Against those, "
        f"DM with COBRA at IPC 10 changes accuracy by {gain} and EOD by {change}."
    )


def compute() -> str:
    runs = published()
    hours = runs[["distill_seconds", "evaluate_seconds"]].sum(axis=None) / 3600
    machines = ", ".join(sorted({name.partition(",")[0] for name in all_used(runs, "hardware")}))
    gpu = runs.device.str.contains("cuda").sum()
    return (
        f"The ledger's {counted(len(runs), 'run')} record {hours:.0f} hours, mostly of one core, on: {machines}. "
        f"{gpu or 'None'} of them used a GPU. That omits tuning and resumed runs, and counts a shared set anew."
    )


def summaries() -> dict[str, str]:
    board = verdicts_on(paper.claims(), our_runs("fast"))
    texts = {"results": results(), "paper": paper_profile(), "findings": findings(board), "claims": claims(board)}
    return texts | {"agreement": agreement(), "compute": compute(), "photos": photos()}
