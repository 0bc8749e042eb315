"""The passages of the README and of the report's first page that hold figures, computed from the ledger."""

import pandas as pd

from cobra.experiments import published
from cobra.experiments.reporting.claims import CLAIMS
from cobra.experiments.reporting.intervals import changes, with_interval
from cobra.experiments.reporting.labels import all_used, counted, label
from cobra.experiments.reporting.ledger import published_under
from cobra.experiments.reporting.paper import paper_numbers
from cobra.experiments.reporting.verdicts import verdicts_on
from cobra.paper.report import beside_the_paper, coverage, our_runs

DATASETS = ["cmnist-fg", "cmnist-bg", "cfmnist-fg", "cfmnist-bg", "cifar10s", "utkface"]
OBJECTIVES = ["vanilla", "fairdd", "cobra"]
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
    return published_under(profile).query("backbone == 'dm' and ipc == 10 and measure == 'fairness' and variant == ''")


def ours(runs: pd.DataFrame, dataset: str, objective: str) -> str:
    # Summed as the tables sum them: another order can round a mean such as 76.15 the other way.
    scores = runs.groupby(["dataset", "objective"])[["accuracy", "eod"]].mean().loc[dataset, objective]
    return f"{scores.accuracy:.1f} ({scores.eod:.1f})"


def their_scores(dataset: str, objective: str) -> pd.Series:
    numbers = paper_numbers(1).query("backbone == 'dm' and ipc == 10")
    return numbers[(numbers.dataset == dataset) & (numbers.objective == objective)].set_index("metric").value


def theirs(dataset: str, objective: str) -> str:
    scores = their_scores(dataset, objective)
    return f"{scores.accuracy:.1f} ({scores.eod:.1f})"


def results() -> str:
    under_paper = dm_runs("paper")
    rows = [["Dataset", "Vanilla", "FairDD", "COBRA", "The paper's COBRA", "COBRA, `fast`", "COBRA, `best`"]]
    for name in DATASETS:
        reproduced = [ours(under_paper, name, objective) for objective in OBJECTIVES]
        our_recipes = [ours(dm_runs(profile), name, "cobra") for profile in ("fast", "best")]
        rows.append([label(name), *reproduced, theirs(name, "cobra"), *our_recipes])
    return markdown(rows)


def lead_over_fairdd(runs: pd.DataFrame, dataset: str) -> str:
    """COBRA's lead in EOD on one dataset, over the seeds that both objectives have."""
    own = runs[runs.dataset == dataset]
    leads = changes(own[own.objective == "cobra"], own[own.objective == "fairdd"], "eod")
    return f"{with_interval(leads)}, {counted(len(leads), 'pair')}" if len(leads) else "no pair"


def paper_profile() -> str:
    runs = dm_runs("paper")
    rows = [["Dataset", "Source", "Vanilla", "FairDD", "COBRA", "COBRA's lead over FairDD in EOD"]]
    for name in DATASETS:
        seeds = runs[runs.dataset == name].objective.value_counts()
        cells = [f"{ours(runs, name, objective)}, n = {seeds[objective]}" for objective in OBJECTIVES]
        rows.append([label(name), "ours", *cells, lead_over_fairdd(runs, name)])
        claimed = their_scores(name, "fairdd").eod - their_scores(name, "cobra").eod
        rows.append(["", "the paper", *(theirs(name, objective) for objective in OBJECTIVES), f"{claimed:+.1f}"])
    on_gpu = runs[runs.device == "cuda"]
    opening = (
        "Each cell is the accuracy, with the EOD in brackets, of DM at ten images a class under `paper`. It is the "
        f"mean of n distillations, and five networks score each. Of these {len(runs)} runs, {len(on_gpu)} were made "
        f"on {_used(on_gpu, 'hardware')} in {_used(on_gpu, 'precision')}, and the others on CPUs in "
        f"{_used(runs[runs.device != 'cuda'], 'precision')}."
    )
    return f"{opening}\n\n{markdown(rows)}"


def _used(runs: pd.DataFrame, column: str) -> str:
    return " and ".join(sorted(all_used(runs, column)))


def photos() -> str:
    runs = published().query("dataset == 'pacs-s' and encoder == 'timm/resnet18.a1_in1k' and eval_encoder.isna()")
    runs = runs[~runs.overrides.str.contains("crop")]  # as the default call makes them
    one = runs.query("objective == 'cobra' and ipc == 1 and variant == ''")
    full = runs.query("objective == 'full'")
    is_even = full.overrides.str.contains("cells")
    plain = full[~is_even]
    even = full[is_even]
    return (
        f"On [skewed PACS photos](nbs/photos.ipynb), one distilled image a class trains a linear classifier on "
        f"ResNet18 to {one.accuracy.mean():.1f}% accuracy ({counted(len(one), 'seed')}). On all the photos, that "
        f"classifier gets {plain.accuracy.mean():.1f}%, or {even.accuracy.mean():.1f}% "
        "if the groups are weighted evenly."
    )


def finding(board: pd.DataFrame, claim: str, wording: str, evidence: str) -> str:
    """One verdict of `board` as an item of a list."""
    row = board.set_index("Claim").loc[claim]
    interval = f" ({row['95% interval']})" if row["95% interval"] else ""
    return (
        f"- **{OUTCOMES[row.Reproduces]}: {wording}.** {evidence}, COBRA's lead in EOD is {row.Ours} points{interval}, "
        f"against the paper's {row.Paper}."
    )


def findings(fast: pd.DataFrame, under_paper: pd.DataFrame) -> str:
    vanilla = "COBRA is fairer than vanilla"
    fairdd = "COBRA is fairer than FairDD"
    noise = "With noisy groups COBRA is fairer than vanilla"
    with_dm = "With DM at ten images a class under `paper`, over six datasets"
    items = [
        finding(under_paper, vanilla, vanilla, with_dm),
        finding(under_paper, fairdd, fairdd, "In the same runs"),
        finding(fast, noise, "COBRA stays fairer than vanilla when group labels are wrong", "Under `fast`"),
    ]
    return "\n".join(items)


def claims(board: pd.DataFrame) -> str:
    rows = [["Outcome", "The paper's claim, and its table"]]
    for outcome, words in OUTCOMES.items():
        if len(own := board[board.Reproduces == outcome]):
            rows.append([f"**{words}** ({len(own)})", "<br>".join(own.Claim + " (" + own.Table + ")")])
    return markdown(rows)


def agreement() -> str:
    cells = beside_the_paper("fast").query("metric == 'accuracy'")
    excess = cells.published - cells.paper
    far = (excess.abs() > 5).sum()
    counts = coverage().sum()
    dm = dict(list(dm_runs("fast").groupby("objective")))
    gain, change = (with_interval(changes(dm["balanced"], dm["cobra"], metric)) for metric in ("accuracy", "eod"))
    return (
        f"Under `fast` we have run {counts.published} of the {counts.cells} cells that need no BFFHQ. The paper gives "
        f"an accuracy for {len(excess)}. The median difference is {excess.median():+.1f}, but {far} of ours "
        "are more than five points away. The paper has no baseline of real images picked evenly from the groups. "
        f"Against those, DM with COBRA at IPC 10 changes accuracy by {gain} and EOD by {change}."
    )


def compute() -> str:
    runs = published()
    on_gpu = runs.device.str.contains("cuda")
    hours = runs[["distill_seconds", "evaluate_seconds"]].sum(axis=1) / 3600
    processors = sorted({name.partition(",")[0] for name in all_used(runs[~on_gpu], "hardware")})
    return (
        f"The ledger holds {counted(len(runs), 'run')}. Those on CPUs ({', '.join(processors)}) record "
        f"{hours[~on_gpu].sum():.0f} hours, mostly of one core. The {on_gpu.sum()} on a GPU "
        f"({_used(runs[on_gpu], 'hardware')}) record {hours[on_gpu].sum():.1f} hours, during which several of them "
        "shared the card. These sums omit tuning and resumed runs, and count a set anew for each run that uses it."
    )


def summaries() -> dict[str, str]:
    fast = verdicts_on(CLAIMS, our_runs("fast"))
    under_paper = verdicts_on(CLAIMS, dm_runs("paper"))
    return {
        "results": results(),
        "paper": paper_profile(),
        "findings": findings(fast, under_paper),
        "claims": claims(fast),
        "agreement": agreement(),
        "compute": compute(),
        "photos": photos(),
    }
