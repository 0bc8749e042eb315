"""`distill` and `evaluate`, as users call them."""

import itertools
import random
import re

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import cobra
from cobra.distillation.loop import Distillation
from cobra.evaluation.scoring import evaluation_recipe, train_network
from cobra.method.barycenters import DISCREPANCIES
from cobra.settings.profiles import BACKBONES, PROFILES
from cobra.settings.recipes import make_recipe

NETWORKS = ["convnet", "alexnet", "vgg11", "resnet18"]
RECIPES = [(backbone, name) for backbone in BACKBONES for name in PROFILES if "best" not in name or backbone == "dm"]
KERNEL = {"distance": "kernel", "discrimination": 0.3}
TEACHERS = {"teachers": 2, "teacher_steps": 2}

# Grids give every backbone the same keywords, and MTT has nothing to learn from noise.
pytestmark = pytest.mark.filterwarnings("ignore:.*has no effect", "ignore:MTT's learned step size")


def smoke(data, ipc=2, backbone="dm", objective="cobra", **settings):
    return cobra.distill(data, ipc, backbone, objective, "smoke", **settings)


def noise(shape, classes=2, per_class=6):
    rows = torch.arange(classes * per_class)
    images = torch.randint(256, (len(rows), *shape), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    return cobra.GroupedImages(images, rows // per_class, rows % 2)


def moves(data, **settings):
    return not torch.equal(smoke(data, **settings).images, smoke(data, **settings, iterations=0).images)


def test_cobra_is_fairer_and_more_accurate_than_vanilla_and_than_its_start():
    """All three begin with random real images, so a balanced start cannot do the method's work."""
    train, test = cobra.load("cmnist-fg")
    budget = {"ipc": 3, "start": "random", "lr": 0.2, "width": 16, "real_batch": 20, "compile": False}
    fair, vanilla, start = (
        cobra.evaluate(
            cobra.distill(train, objective=name, iterations=iterations, **budget),
            test.subset(slice(None, None, 3)),
            eval_width=16,
            eval_steps=80,
        )
        for name, iterations in [("cobra", 80), ("vanilla", 80), ("cobra", 0)]
    )
    for other in (vanilla, start):
        assert fair.accuracy > other.accuracy + 20 and fair.eod_mean < other.eod_mean - 20


@pytest.mark.parametrize("backbone", BACKBONES)
def test_a_seed_fixes_the_result(uneven, backbone):
    first, again, other = (smoke(uneven, backbone=backbone, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.images, again.images) and not torch.equal(first.images, other.images)
    assert cobra.evaluate(first, uneven).recall.equals(cobra.evaluate(again, uneven).recall)


@pytest.mark.parametrize(("backbone", "profile"), RECIPES)
def test_vanilla_never_sees_groups(uneven, backbone, profile):
    relabelled = uneven.replace(groups=torch.arange(len(uneven)) % 3)
    tiny = {"iterations": 1, "outer_steps": 1, "width": 4, "real_batch": 5, "start_epochs": 1, "expert_span": 1}
    tiny |= {"student_steps": 1, "expert_steps": 1, "sampling": "group", "start": "balanced", "teacher_steps": 2}
    a, b = (cobra.distill(data, 2, backbone, "vanilla", profile, **tiny) for data in (uneven, relabelled))
    assert torch.equal(a.images, b.images)


@pytest.mark.parametrize(("backbone", "discrepancy"), list(itertools.product(BACKBONES, DISCREPANCIES[1:])))
def test_every_backbone_takes_every_barycenter(uneven, backbone, discrepancy):
    default, other = (
        smoke(uneven, backbone=backbone, discrepancy=d, optimizer="sgd") for d in ("squared", discrepancy)
    )
    if discrepancy != "huber":  # which equals the mean while all residuals are small
        assert not torch.equal(default.images, other.images)
    assert other.recipe.discrepancy == discrepancy and moves(uneven, backbone=backbone, discrepancy=discrepancy)


@pytest.mark.parametrize("discrepancy", DISCREPANCIES)
def test_the_kernel_takes_every_barycenter(uneven, discrepancy):
    assert moves(uneven, discrepancy=discrepancy, **KERNEL)


@pytest.mark.parametrize(("classes", "per_class", "ipc"), [(2, 1, 1), (2, 6, 40), (7, 2, 1)])
@pytest.mark.parametrize("blank", [False, True], ids=["noise", "all images alike"])
def test_the_kernel_stays_finite_on_degenerate_data(classes, per_class, ipc, blank):
    data = noise((1, 8, 8), classes, per_class)
    data = data.replace(images=torch.full_like(data.images, 7)) if blank else data
    assert smoke(data, ipc, **KERNEL).images.isfinite().all()


@pytest.mark.parametrize("settings", [{"profile": "best"}, {"distance": "kernel"}])
def test_best_and_the_kernel_need_dm(uneven, settings):
    with pytest.raises(ValueError, match="backbone dm, not dc"):
        cobra.distill(uneven, backbone="dc", **settings)


@pytest.mark.parametrize("profile", ["fast", "best"])
def test_larger_images_do_not_make_the_evaluations_first_step_overshoot(profile):
    """The head's input grows with the pixels, and so does the move of the logits at a fixed rate."""

    def first_move(side):
        images = F.interpolate(noise((3, 8, 8), per_class=2).images / 255, side, mode="bilinear")
        data = cobra.GroupedImages(images, [0, 0, 1, 1], [0, 1, 0, 1])
        small = cobra.distill(data, 2, profile=profile, iterations=0, factor=1, eval_augment=False)
        moves = []
        for small_or_real, seed in itertools.product((small, data), range(3)):  # one network's move varies threefold
            recipe = evaluation_recipe(small_or_real, profile, {"eval_steps": 1, "precision": "fp32"})
            rates = (recipe.replace(eval_lr=1e-9), recipe)
            before, after = (train_network(small_or_real, own, seed=seed)[0] for own in rates)
            moves.append((after(small.images) - before(small.images)).abs().mean().item())
        return np.median(np.reshape(moves, (2, 3)), axis=1)

    usual = first_move(32)
    for side in (48, 64, 128):
        assert (first_move(side) < 1.7 * usual).all(), side


@pytest.mark.parametrize("ipc", [1, 7, 200])
@pytest.mark.parametrize("backbone", BACKBONES)
def test_any_ipc_works_even_above_the_class_size(backbone, ipc):
    small = smoke(noise((1, 8, 8)), ipc, backbone, iterations=1)
    assert len(small.images.flatten(1).unique(dim=0)) == 2 * ipc
    assert make_recipe(backbone, "cobra", "paper", ipc).ipc == ipc


@pytest.mark.parametrize("backbone", BACKBONES)
def test_a_single_group_gives_all_objectives_one_result(uneven, backbone):
    single = uneven.replace(groups=[0] * len(uneven), group_names=["all"])
    same = {"sampling": "class", "start": "random", "optimizer": "sgd", "precision": "fp32", "backbone": backbone}
    vanilla, *others = (smoke(single, objective=name, **same).images for name in ("vanilla", "fairdd", "cobra"))
    assert all(torch.allclose(vanilla, other, atol=1e-4) for other in others)


@pytest.mark.parametrize("backbone", BACKBONES)
def test_any_backbone_takes_a_factor(uneven, backbone):
    small = smoke(uneven, backbone=backbone, factor=3)
    assert small.images.shape == (6, 3, 16, 24) and len(small) == len(list(small)) == 54
    assert [label for _, label in small] == [0] * 18 + [1] * 18 + [2] * 18


@pytest.mark.parametrize(("network", "backbone"), list(itertools.product(NETWORKS, ["dm", "dc", "cafe", "mtt"])))
def test_every_network_distils_and_evaluates(network, backbone):
    data = noise((1, 33, 40) if backbone in ("dm", "mtt") else (3, 32, 32))
    assert moves(data, ipc=1, backbone=backbone, network=network, student_steps=1)
    assert cobra.evaluate(smoke(data, iterations=0), data, network, eval_steps=1).recall.shape == (2, 2)


class Own(nn.Module):
    """With habits of users' networks: `view`, in-place ReLU, batch norm, dropout, "same" padding, a shared layer."""

    def __init__(self, channels, classes, size):
        super().__init__()
        self.conv = nn.Conv2d(channels, 4, 3, padding="same", padding_mode="reflect")
        self.rest = nn.Sequential(nn.ReLU(inplace=True), nn.BatchNorm2d(4), nn.Dropout(0.1))
        self.twice, self.head = nn.Conv2d(4, 4, 1), nn.Linear(4 * size[0] * size[1], classes)

    def forward(self, x):
        return self.head(self.twice(self.twice(self.rest(self.conv(x)))).view(len(x), -1))


@pytest.mark.parametrize("backbone", BACKBONES)
def test_a_users_network(uneven, backbone):
    assert moves(uneven, backbone=backbone, network=Own)
    small = smoke(uneven, backbone=backbone, network=Own)
    assert small.recipe.network == "custom:Own"
    assert (
        cobra.evaluate(
            small, uneven, lambda: Own(3, 3, (16, 24)), eval_steps=60, eval_augment=False, eval_lr=0.01
        ).accuracy
        > 34
    )


def test_a_recipe_stands_for_its_fields(uneven):
    recipe = cobra.Recipe.from_profile("smoke", backbone="dc", ipc=2, lr=0.3)
    small = cobra.distill(uneven, recipe=recipe)
    assert small.recipe == recipe and torch.equal(small.images, smoke(uneven, backbone="dc", lr=0.3).images)
    changed = cobra.distill(uneven, ipc=1, recipe=recipe, iterations=1)
    assert changed.recipe == recipe.replace(ipc=1, iterations=1)
    assert torch.equal(cobra.distill(uneven, recipe=recipe.replace(iterations=0), init=small).images, small.images)


@pytest.mark.parametrize(
    "settings", [{"experts": 7}, {"discrimination": 0.5}, {"objective": "vanilla", "discrepancy": "l1"}]
)
def test_a_keyword_with_no_effect_is_named(uneven, settings):
    name = list(settings)[-1]
    with pytest.warns(UserWarning, match=f"{name}=.* has no effect: only") as caught:
        small = smoke(uneven, **settings)
    assert [warning.filename for warning in caught] == [__file__]
    assert torch.equal(small.images, smoke(uneven, objective=small.recipe.objective).images)


@pytest.mark.filterwarnings("error")
def test_whole_recipes_and_sound_runs_get_no_warning(digits):
    recipe = cobra.Recipe.from_profile("smoke", ipc=1, experts=7)
    cobra.distill(digits[0], recipe=recipe)
    cobra.distill(digits[0], recipe=recipe)
    smoke(digits[0], iterations=0, lr=0.3)
    smoke(digits[0].replace(std=0.001), **KERNEL)  # whose real pixels are large too
    smoke(digits[0], backbone="mtt")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"backbone": "mtt", "optimizer": "sgd", "lr": 1000}, r"pixels reach .* Lower lr \(now 1000\)"),
        ({"backbone": "dm", "lr": 1000}, r"pixels reach .* Lower lr \(now 1000\)"),
        ({"backbone": "mtt", "step_size_lr": 10}, r"near its floor.* Lower step_size_lr \(now 10\)"),
    ],
)
def test_a_run_that_goes_wrong_but_stays_finite_names_the_setting(digits, settings, message):
    with pytest.warns(UserWarning) as caught:
        smoke(digits[0], 1, **settings)
    assert any(re.search(message, str(warning.message)) for warning in caught)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ipc": 0}, "at least 1"),
        ({"ipc": 2.5}, "whole number"),
        ({"ipc": 10**7}, "Lower ipc"),
        ({"backbone": "DM"}, "Accepted: dc, dm, cafe, idc, mtt"),
        ({"objective": "fair"}, "Accepted: vanilla, fairdd, cobra"),
        ({"objective": 0}, "objective"),
        ({"profile": "quick"}, "Accepted: paper, fast, .*smoke"),
        ({"iteration": 5}, "Did you mean 'iterations'"),
        ({"lr": -1}, "lr must be"),
        ({"augment": "false"}, "Accepted: True, False"),
        ({"discrepancy": "l3"}, "Accepted: squared"),
        ({"factor": 9}, "from 1 to 8"),
        ({"seed": -1}, "seed"),
        ({"device": "gpu"}, "Accepted: auto, cpu"),
        ({"network": "lenet"}, "Accepted: convnet"),
        ({"network": "vgg11"}, "at least 32 x 32"),
        ({"network": nn.Linear(1, 1)}, "builds a new module"),
        ({"network": lambda: nn.Linear(5, 3)}, "must map images"),
        ({"network": lambda: Own(3, 7, (16, 24))}, "3 logits"),
        ({"init": "digits.safetensors"}, "Distilled.load"),
        ({"recipe": {"lr": 1}}, "must be a Recipe"),
        ({"recipe": cobra.Recipe(), "profile": "fast"}, "Leave out profile"),
        ({"eval_lr": None}, "only .* MTT"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(uneven, monkeypatch, settings, message):
    monkeypatch.setattr(Distillation, "iterate", lambda self: pytest.fail("work has started"))
    with pytest.raises(ValueError, match=message):
        cobra.distill(uneven, **settings)


def test_other_mistakes_are_named(uneven):
    small = smoke(uneven)
    mistakes = {
        "GroupedImages": lambda: cobra.distill((uneven, uneven)),
        "one loss per class": lambda: smoke(uneven, objective=lambda real, distance: distance(real.each())),
        "must have shape": lambda: cobra.evaluate(small, noise((3, 8, 8))),
        "class '0', which training lacks": lambda: cobra.evaluate(small, noise((3, 16, 24))),
        "Accepted: eval_epochs": lambda: cobra.evaluate(small, uneven, epochs=3),
        "init has ipc 2": lambda: cobra.distill(uneven, ipc=3, init=small),
    }
    for message, call in mistakes.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("backbone", BACKBONES)
def test_divergence_names_the_iteration_and_the_setting(uneven, backbone):
    with pytest.raises(FloatingPointError, match=r"iteration \d\. Lower lr \(now 3e\+38\)"):
        smoke(uneven, backbone=backbone, optimizer="sgd", lr=3e38, iterations=9, distance="squared")


@pytest.mark.parametrize(
    ("kind", "broken"),
    [
        ("backbone", lambda network, images: images * torch.nan),
        ("objective", lambda real, distance: distance(real.barycenter()) * torch.nan),
    ],
)
def test_nan_from_a_users_function_is_not_blamed_on_lr_alone(uneven, kind, broken):
    with pytest.raises(FloatingPointError, match=f"NaN in your own {kind}:"):
        smoke(uneven, **{kind: broken})


def test_a_diverged_evaluation_gives_no_report(uneven):
    with pytest.raises(FloatingPointError, match="Lower eval_lr"):
        cobra.evaluate(smoke(uneven), uneven, eval_lr=1e30)


def test_train_and_test_are_matched_by_name(digits):
    train, test = digits
    small, kept = smoke(train, 5, eval_steps=30), test.subset((test.labels >= 2) & (test.groups != 4))
    names = [kept.class_names[y] for y in kept.labels], [kept.group_names[a] for a in kept.groups]
    renumbered = cobra.GroupedImages(kept.images, *names, class_names=list("98765432"))
    ours, expected = cobra.evaluate(small, renumbered), cobra.evaluate(small, kept)
    assert ours.accuracy == expected.accuracy > 15 and ours.eod == expected.eod
    assert ("0", "red") in ours.empty_cells


def test_init_continues_from_a_set(uneven):
    small = smoke(uneven, backbone="mtt", factor=2)
    same = cobra.distill(uneven, init=small, iterations=0)
    assert torch.equal(same.images, small.images) and same.step_size == small.step_size
    assert cobra.distill(uneven, init=small).recipe == small.recipe
    assert cobra.distill(uneven, backbone="dm", init=small).factor == 2
    names = [uneven.class_names[y] for y in uneven.labels]
    reordered = uneven.replace(labels=names, class_names=["c", "b", "a"], mean=0.2, std=0.7)
    moved = cobra.distill(reordered, init=small, iterations=0)
    assert torch.allclose(moved.pictures()[:8], small.pictures()[-8:], atol=1e-5)


@pytest.mark.parametrize("backbone", ["dc", "mtt", "dm"])
def test_a_resumed_run_ends_like_an_unbroken_one(uneven, tmp_path, monkeypatch, backbone):
    settings = {"backbone": backbone, "iterations": 4} | (TEACHERS if backbone == "dm" else {})
    unbroken, iterate, ran = smoke(uneven, **settings), Distillation.iterate, []

    def crash_once(self):
        ran.append(self.done)
        if ran == [0, 1, 2]:
            raise KeyboardInterrupt
        iterate(self)

    monkeypatch.setattr(cobra.distillation.checkpoints, "_SECONDS_BETWEEN", 0)
    monkeypatch.setattr(Distillation, "iterate", crash_once)
    with pytest.raises(KeyboardInterrupt):
        smoke(uneven, **settings, checkpoint=tmp_path / "run")
    monkeypatch.delattr(cobra.distillation.loop, "train_teacher")  # the checkpoint holds them
    resumed = smoke(uneven, **settings, checkpoint=tmp_path / "run")
    assert ran == [0, 1, 2, 2, 3] and torch.equal(resumed.images, unbroken.images)
    assert resumed.step_size == unbroken.step_size


@pytest.mark.parametrize("backbone", ["dc", "mtt"])
def test_ctrl_c_inside_an_iteration_saves_the_one_before(uneven, tmp_path, monkeypatch, backbone):
    settings = {"backbone": backbone, "iterations": 3, "outer_steps": 2}
    unbroken, step, steps = smoke(uneven, **settings), torch.optim.Adam.step, []

    def interrupted(optimizer):
        steps.append(step(optimizer))
        if len(steps) == 5:  # the pixels have moved, and the third iteration is half done
            raise KeyboardInterrupt

    monkeypatch.setattr(torch.optim.Adam, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        smoke(uneven, **settings, checkpoint=tmp_path / "run")
    resumed = smoke(uneven, **settings, checkpoint=tmp_path / "run")
    assert len(steps) == 5 + 2 and torch.equal(resumed.images, unbroken.images)
    assert resumed.step_size == unbroken.step_size


@pytest.mark.parametrize("name", ["file/run", "file/deeper/run", ".", "x" * 300, 5])
def test_a_checkpoint_that_cannot_be_written_is_refused_before_any_work(uneven, tmp_path, monkeypatch, name):
    (tmp_path / "file").touch()
    monkeypatch.setattr(Distillation, "__init__", lambda *_: pytest.fail("work has started"))
    with pytest.raises(ValueError, match="Cannot write a checkpoint"):
        smoke(uneven, checkpoint=tmp_path / name if isinstance(name, str) else name)


@pytest.mark.filterwarnings("ignore:This report is incomplete")
def test_a_subset_that_lacks_a_class_gives_a_set_of_the_others(uneven):
    part = uneven.subset(uneven.labels != 1)
    with pytest.warns(UserWarning, match="classes with no image: b"):
        small = smoke(part)
        assert torch.equal(cobra.distill(part, init=small, iterations=0).images, small.images)
    names, scale = ["abc"[label] for label in part.labels], {"mean": part.mean, "std": part.std}
    expected = smoke(cobra.GroupedImages(part.images, names, part.groups, **scale))
    assert small.class_names == ["a", "c"] and torch.equal(small.images, expected.images)
    assert list(cobra.evaluate(small, part).recall.dropna(how="all").index) == ["a", "c"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("objective", "minority"), [("vanilla", 0.1), ("fairdd", 0.5), ("cobra", 0.5)])
def test_an_average_start_mixes_32_images_as_the_objective_sees_them(objective, minority):
    """Each real image lights one pixel of its own, so a mean shows what went into it."""
    index = torch.arange(400)
    data = cobra.GroupedImages(torch.eye(400).view(400, 1, 20, 20), index // 200, index % 10 == 0)
    small = smoke(data, 20, objective=objective, start="average", iterations=0)
    shares = small.pictures().flatten(1)
    assert torch.allclose(shares.topk(32).values, torch.tensor(1 / 32), atol=1e-4)
    assert shares[:20, 200:].max() < 1e-4 and len(shares.unique(dim=0)) == 40
    assert shares[:, ::10].sum(1).mean() == pytest.approx(minority, abs=0.03)
    assert eval(repr(small.recipe), {"Recipe": cobra.Recipe}).start == "average"


def test_an_average_start_needs_two_images_and_never_repeats():
    assert len(smoke(noise((1, 8, 8), per_class=2), 3, start="average", iterations=0).images.unique(dim=0)) == 6
    with pytest.raises(ValueError, match="two images of every class"):
        smoke(noise((1, 8, 8), per_class=1), start="average")


def test_a_checkpoint_never_overwrites_another_file(uneven, tmp_path):
    (path := tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(ValueError, match="not a checkpoint"):
        smoke(uneven, checkpoint=path)
    assert path.read_text() == "years of work"


def test_the_step_size_stays_positive_and_drives_the_evaluation(uneven):
    small = smoke(uneven, backbone="mtt", step_size=0.5, step_size_lr=5.0, iterations=1, eval_lr=None)
    assert 0 < small.step_size < 1e-5
    learned, given = (
        cobra.evaluation.scoring.train_network(small, small.recipe.replace(eval_lr=lr))[0]
        for lr in (None, small.step_size)
    )
    assert torch.equal(learned.head.weight, given.head.weight)


def test_mtt_keeps_no_activations_between_student_steps(uneven):
    def most_saved(steps):
        live, peak = [0], [0]

        class Saved:
            def __init__(self, tensor):
                self.tensor = tensor.detach()
                live[0] += tensor.numel()
                peak[0] = max(peak[0], live[0])

            def __del__(self):
                live[0] -= self.tensor.numel()

        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            smoke(uneven, backbone="mtt", student_steps=steps, iterations=1, augment=False)
        return peak[0]

    smoke(uneven, backbone="mtt", augment=False)  # trains the experts
    assert most_saved(12) < 1.1 * most_saved(3)


def test_cobra_sends_as_many_images_through_the_network_as_vanilla(digits, monkeypatch):
    forward, seen = cobra.compute.networks.ConvNet.embed, []
    monkeypatch.setattr(
        cobra.compute.networks.ConvNet, "embed", lambda self, x: seen.append(len(x)) or forward(self, x)
    )
    for backbone in ("dm", "dc"):
        calls = []
        for objective in ("vanilla", "cobra"):
            seen.clear()
            smoke(digits[0], backbone=backbone, objective=objective, sampling="class", real_batch=50)
            calls.append(list(seen))
        assert calls[0] == calls[1] != []


@pytest.mark.parametrize("compiled", [False, True])
def test_global_state_is_left_alone(uneven, compiled):
    def state():
        settings = (
            torch.get_num_threads(),
            torch.get_default_dtype(),
            torch.is_grad_enabled(),
            torch.backends.cudnn.benchmark,
        )
        settings += (torch.get_float32_matmul_precision(), torch.are_deterministic_algorithms_enabled())
        return random.getstate(), repr(np.random.get_state()), torch.get_rng_state().tolist(), settings

    before = state()
    for backbone in ("dc", "mtt"):
        cobra.evaluate(
            smoke(uneven, backbone=backbone, width=16, eval_width=16, precision="fp32", compile=compiled), uneven
        )
    assert state() == before


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_mode_does_not_matter(uneven, mode):
    expected = smoke(uneven, backbone="dc")
    with mode():
        small = smoke(uneven, backbone="dc")
        report = cobra.evaluate(small, uneven)
    assert torch.equal(small.images, expected.images) and report.accuracy == cobra.evaluate(expected, uneven).accuracy
