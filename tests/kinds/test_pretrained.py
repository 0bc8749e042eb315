"""Models of timm and transformers, against their libraries' own pipelines. All but two are tiny and random."""

import json
import os
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from fake_gpu import fake_gpu, needs_cuda_build
from PIL import Image
from safetensors.torch import save_file

import cobra
from cobra.experiments import Run, run_all
from cobra.kinds.encoders import _of_name, load_encoder
from cobra.kinds.revisions import pinned
from cobra.runs.identity import is_current
from cobra.runs.store import Store

timm = pytest.importorskip("timm")
transformers = pytest.importorskip("transformers")
pytestmark = pytest.mark.filterwarnings("ignore:This report may mislead")

LAYERS = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
VIT = LAYERS | {"image_size": 32, "patch_size": 8}
TWO_TOWERS = {"vision_config": VIT, "text_config": LAYERS | {"vocab_size": 8, "bos_token_id": 0, "eos_token_id": 1}}
STAGES = {"hidden_sizes": [8] * 4, "depths": [1] * 4}
HEADS = STAGES | {"num_attention_heads": [1] * 4, "image_size": 32}
SQUARE = {"size": {"height": 32, "width": 32}}
CROPPED = {"size": {"shortest_edge": 37}, "crop_size": {"height": 32, "width": 32}}
SQUASHED = CROPPED | {"size": {"height": 37, "width": 37}}
EFFICIENT = {"width_coefficient": 0.1, "depth_coefficient": 0.1, "hidden_dim": 128, "initializer_range": 0.3}
MOBILE = {"hidden_sizes": [8] * 3, "neck_hidden_sizes": [8] * 7, "image_size": 64, "initializer_range": 0.3}

# For each family: its model, that model's settings, its processor, and the processor's settings.
FAMILIES = {
    "beit": ("BeitModel", VIT | {"use_mean_pooling": True}, "Beit", SQUARE),
    "clip": ("CLIPModel", TWO_TOWERS | {"projection_dim": 6}, "CLIP", CROPPED),
    "clip_vision": ("CLIPVisionModelWithProjection", VIT | {"projection_dim": 6}, "CLIP", CROPPED),
    "convnext": ("ConvNextModel", STAGES, "ConvNext", {"size": {"shortest_edge": 32}}),
    "data2vec": ("Data2VecVisionForImageClassification", VIT, "Beit", SQUARE),
    "deit": ("DeiTForImageClassification", VIT, "DeiT", SQUASHED),
    "dinov2": ("Dinov2Model", VIT, "Bit", CROPPED),
    "efficientnet": ("EfficientNetModel", EFFICIENT, "EfficientNet", SQUARE | {"rescale_offset": True}),
    "ijepa": ("IJepaForImageClassification", VIT, "ViT", SQUARE),
    "mobilevit": ("MobileViTModel", MOBILE, "MobileViT", {"size": 72, "crop_size": 64}),
    "poolformer": ("PoolFormerModel", STAGES, "PoolFormer", CROPPED),
    "pvt": ("PvtForImageClassification", HEADS, "Pvt", SQUARE),
    "pvt_v2": ("PvtV2ForImageClassification", HEADS, "Pvt", SQUARE),
    "resnet": ("ResNetModel", STAGES | {"embedding_size": 8}, "ConvNext", {"size": {"shortest_edge": 32}}),
    "segformer": ("SegformerForImageClassification", HEADS, "Segformer", SQUARE),
    "siglip": ("SiglipModel", TWO_TOWERS, "Siglip", SQUARE),
    "swiftformer": ("SwiftFormerModel", {"embed_dims": [8] * 4, "depths": [1] * 4}, "ViT", SQUARE),
    "swin": ("SwinModel", {"embed_dim": 8, "depths": [1], "num_heads": [1], "window_size": 4}, "ViT", SQUARE),
    "vit": ("ViTForImageClassification", VIT, "ViT", SQUARE),
    "vit_mae": ("ViTMAEModel", VIT, "ViT", SQUARE),
    "vit_msn": ("ViTMSNForImageClassification", VIT, "ViT", SQUARE),
}
TIMM_MODELS = {
    "its own size": ("test_resnet", {}),
    "another size": ("test_vit", {"img_size": 32}),
    "an oblong size": ("test_vit", {"img_size": (32, 48)}),
    "any size": ("test_vit", {"img_size": 32, "dynamic_img_size": True}),
    "grey": ("test_vit", {"img_size": 32, "in_chans": 1}),
    "squashed": ("test_convnext", {"pretrained_cfg_overlay": {"crop_mode": "squash", "input_size": (3, 32, 32)}}),
    "bordered": ("test_efficientnet", {"pretrained_cfg_overlay": {"crop_mode": "border", "input_size": (3, 32, 32)}}),
}


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("COBRA_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr("cobra.compute.runtime.precision_of", lambda *_: "fp32")  # as the references below are


def saved(family, folder, seed=0):
    """Save a random model of `family` with its processor, and return both."""
    model_name, settings, processor_name, preprocessing = FAMILIES[family]
    model_class = getattr(transformers, model_name)
    torch.manual_seed(seed)
    model = model_class(model_class.config_class(**settings)).eval()
    processor = getattr(transformers, f"{processor_name}ImageProcessor")(**preprocessing)
    model.save_pretrained(folder)
    processor.save_pretrained(folder)
    return model, processor


def pictures(height, width, channels=3):
    coarse = torch.rand(2, channels, height // 4, width // 4, generator=torch.Generator().manual_seed(0))
    return (255 * F.interpolate(coarse, (height, width), mode="bilinear")).byte()


def as_pil(images, mode="RGB"):
    return [Image.fromarray(image.permute(1, 2, 0).squeeze(2).numpy()).convert(mode) for image in images]


def unit(features):
    return 4 * F.normalize(features.detach().flatten(1))


def prescribed(model, processor, photos):
    """The embeddings that the library gives: by its pipeline, by its documented call, or to its own classifier."""
    inputs = processor(photos, return_tensors="pt")
    if hasattr(model, "get_image_features"):
        return model.get_image_features(**inputs).pooler_output
    if hasattr(model, "visual_projection"):
        return model(**inputs).image_embeds
    if hasattr(model, "classifier"):
        model.classifier = torch.nn.Identity()
        return model(**inputs).logits
    if model.config.model_type == "vit_mae":
        model.config.mask_ratio = 0.0
        return model(**inputs).last_hidden_state[:, 1:].mean(1)
    if model.config.model_type in ("poolformer", "swiftformer"):
        return model(**inputs).last_hidden_state.mean((2, 3))
    pipeline = transformers.pipeline("image-feature-extraction", model, image_processor=processor, device="cpu")
    return torch.cat(pipeline(photos, pool=True, return_tensors=True))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_model_of_transformers_gives_its_librarys_embedding(family, tmp_path):
    model, processor = saved(family, tmp_path)
    for images in (pictures(32, 32), pictures(56, 40, channels=1), pictures(40, 56)):
        encoder = load_encoder(tmp_path, images)
        theirs = unit(prescribed(model, processor, as_pil(images)))
        assert (encoder(images) - theirs).norm() < 0.01 * (theirs[0] - theirs[1]).norm()

        # What is distilled goes through the same preprocessing, but for its rounding.
        pixels = processor(as_pil(images), return_tensors="pt").pixel_values
        assert ((encoder.prepare(images / 255) - pixels) * encoder.std).abs().max() < 2 / 255
    floats = (images / 255).requires_grad_()
    encoder(floats).max().backward()
    assert floats.grad.any()

    whole = pictures(*encoder.size)
    processor.do_resize = processor.do_center_crop = False
    pixels = processor(as_pil(whole), return_tensors="pt").pixel_values
    assert torch.allclose(load_encoder(tmp_path, whole, crop=False).prepare(whole), pixels, atol=1e-4)


@pytest.mark.parametrize("case", TIMM_MODELS)
def test_a_model_of_timm_gives_its_librarys_embedding_without_its_classifier(case):
    architecture, options = TIMM_MODELS[case]
    model = timm.create_model(architecture, **options).eval()
    config = timm.data.resolve_model_data_config(model, {"img_size": 32} if "img_size" in options else None)
    if case == "an oblong size":
        config["input_size"] = (3, 32, 48)
    if case == "grey":
        config |= {"mean": [0.5], "std": [0.5]}
    transform = timm.data.create_transform(**config)
    for images in (pictures(96, 96, channels=1), pictures(80, 120)):
        pixels = torch.stack([transform(photo) for photo in as_pil(images, "L" if case == "grey" else "RGB")])
        theirs = unit(model.forward_head(model.forward_features(pixels), pre_logits=True))
        encoder = load_encoder(model, images)
        assert (encoder(images) - theirs).norm() < 0.01 * (theirs[0] - theirs[1]).norm()
        assert ((encoder.prepare(images / 255) - pixels) * encoder.std).abs().max() < 2 / 255
    assert model.num_classes == 1000


def saved_timm(folder, seed=0):
    torch.manual_seed(seed)
    model = timm.create_model("test_resnet").eval()
    inputs = {"input_size": [3, 32, 32], "mean": [0.2] * 3, "std": [0.4] * 3, "crop_pct": 0.8}
    inputs["interpolation"] = "bicubic"
    folder.mkdir(parents=True, exist_ok=True)
    save_file(model.state_dict(), folder / "model.safetensors")
    config = {"architecture": "test_resnet", "pretrained_cfg": model.pretrained_cfg | inputs}
    (folder / "config.json").write_text(json.dumps(config))
    model.reset_classifier(0)
    return model, timm.data.create_transform(**inputs)


def test_a_folder_of_timm_brings_its_preprocessing_and_is_recorded(uneven, tmp_path):
    model, transform = saved_timm(tmp_path)
    images = pictures(32, 32)
    theirs = model(torch.stack([transform(photo) for photo in as_pil(images)]))
    assert torch.allclose(load_encoder(tmp_path, images)(images), unit(theirs), atol=1e-5)
    uncropped = model((images / 255 - 0.2) / 0.4)
    assert torch.allclose(load_encoder(tmp_path, images, crop=False)(images), unit(uncropped), atol=1e-5)

    small = uneven.replace(images=uneven.images[:, :, :12])
    with pytest.warns(UserWarning, match="12 px are enlarged to the 32 px"):
        report = cobra.evaluate(cobra.distill(small, 1, profile="smoke", encoder=tmp_path), small)
    assert report.network == f"LogisticRegression on {tmp_path.resolve()}"


def test_a_set_is_scored_with_the_crop_that_it_was_made_for(uneven, tmp_path):
    saved_timm(tmp_path)
    cropped, whole = (cobra.distill(uneven, 1, encoder=tmp_path, iterations=1, crop=crop) for crop in (True, False))
    assert not cropped.images.equal(whole.images)
    scores = cobra.evaluate(whole, uneven).scores
    assert scores.equals(cobra.evaluate(whole, uneven, crop=False).scores)
    assert not scores.equals(cobra.evaluate(whole, uneven, crop=True).scores)


def test_a_set_and_a_checkpoint_that_do_not_mention_crop_are_for_whole_images(uneven, tmp_path, monkeypatch):
    saved_timm(tmp_path)
    options = {"ipc": 1, "encoder": tmp_path, "iterations": 2}
    whole = cobra.distill(uneven, crop=False, **options)

    def stopped_and_older(checkpoint):
        """Save the state after one step as an earlier release did, with one hash of the encoder."""
        checkpoint.run.iterate()
        state = checkpoint._state()
        del state["crop"], state["code"][-1]
        checkpoint.snapshot.save_if_due(lambda: state, last=True)

    with monkeypatch.context() as patch:
        patch.setattr("cobra.distillation.checkpoints.Checkpoint.finish", stopped_and_older)
        cobra.distill(uneven, crop=False, checkpoint=tmp_path / "run", **options)
    with pytest.raises(ValueError, match="made with another"):
        cobra.distill(uneven, crop=True, checkpoint=tmp_path / "run", **options)
    for _ in range(2):
        resumed = cobra.distill(uneven, checkpoint=tmp_path / "run", **options)
        assert resumed.images.equal(whole.images) and resumed.recipe == whole.recipe

    settings = {name: value for name, value in vars(whole.recipe).items() if name != "crop"}
    monkeypatch.setattr("cobra.sets.format.asdict", lambda _: settings)
    whole.save(tmp_path / "set")
    assert cobra.Distilled.load(tmp_path / "set").recipe == whole.recipe


@pytest.mark.parametrize("name", ["timm/resnet18.a1_in1k", "facebook/dinov2-small"])
def test_a_real_encoder_loads_by_name_and_by_commit(name):
    images = pictures(224, 224)
    try:
        encoder = load_encoder(name, images)
    except OSError as error:
        pytest.skip(f"the Hugging Face hub is out of reach: {error}")
    pipeline = transformers.pipeline("image-feature-extraction", name, device="cpu")
    theirs = torch.cat(pipeline(as_pil(images), pool=True, return_tensors=True))
    assert torch.allclose(encoder(images), unit(theirs), atol=1e-4)
    assert load_encoder(pinned(name), images) is encoder


@needs_cuda_build
@pytest.mark.parametrize("family", ["timm", "clip", "vit_mae"])
def test_a_gpu_gives_the_cpus_set_and_scores(uneven, tmp_path, monkeypatch, family):
    if family == "timm":
        saved_timm(tmp_path)
    else:
        saved(family, tmp_path)

    def distil_and_score(device):
        monkeypatch.setenv("COBRA_CACHE", str(tmp_path / device))
        small = cobra.distill(uneven, 1, encoder=tmp_path, iterations=1, augment=False, optimizer="sgd", device=device)
        return small.images, torch.tensor(cobra.evaluate(small, uneven, device=device).scores.to_numpy())

    on_cpu = distil_and_score("cpu")
    monkeypatch.setattr("torch.__future__._overwrite_module_params_on_conversion", True)  # to move to a fake GPU
    monkeypatch.setattr("torch.backends.cudnn.enabled", False)
    try:
        with fake_gpu("cuda"):
            on_gpu = distil_and_score("cuda")
    finally:
        _of_name.cache_clear()  # the loaded model must not outlive its fake GPU
    torch.testing.assert_close(on_gpu, on_cpu, atol=1e-3, rtol=0)


def follow_the_card(small, test, tmp_path, monkeypatch, **given):
    """Export `small` and `test`, run the card's program beside them, and return the program's variables."""
    small.save(tmp_path / "set")
    cobra.Distilled.load(tmp_path / "set").save_images(tmp_path / "exported")
    for index, (photo, label) in enumerate(zip(as_pil(test.images), test.labels)):
        folder = tmp_path / "test" / test.class_names[label] / "any group"
        folder.mkdir(parents=True, exist_ok=True)
        photo.resize((2 * photo.width, 3 * photo.height)).save(folder / f"{index:02}.png")
    card = (tmp_path / "exported/README.md").read_text("utf-8")
    (program,) = re.findall(r"```python\n(.*?)```", card, re.DOTALL)
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path / "exported")
        patch.setitem(sys.modules, "cobra", None)
        exec(program, given)
    return given


@pytest.mark.parametrize(
    "case",
    [
        *["clip", "clip_vision", "data2vec", "dinov2", "ijepa", "poolformer", "siglip", "vit", "vit_mae"],
        *["timm", "timm, whole", "mobilevit, whole", "dinov2, grey", "dinov2, soft", "grey timm module", "module"],
    ],
)
def test_following_the_card_alone_gives_the_reported_score(uneven, tmp_path, monkeypatch, capsys, case):
    family, _, option = case.partition(", ")
    encoder = tmp_path / "model"
    given = {}
    if family == "timm":
        saved_timm(encoder)
    elif family == "module":
        encoder = given["model"] = torch.nn.Conv2d(3, 4, 8, 8)
    elif family == "grey timm module":
        encoder = given["model"] = timm.create_model("test_vit", img_size=32, in_chans=1, depth=1)
    else:
        saved(family, encoder)
    if option == "grey":
        uneven = cobra.GroupedImages(uneven.images[:, :1], uneven.labels, uneven.groups)
    small = cobra.distill(uneven, 2, encoder=encoder, iterations=1, crop=option != "whole")
    if option == "soft":
        small = replace(small, soft_labels=(2 * F.one_hot(small.labels) + torch.rand(6, 3)).softmax(1))

    theirs = follow_the_card(small, uneven, tmp_path, monkeypatch, **given)
    files = [str(tmp_path / "exported" / path) for path in theirs["photos"]]
    frame = pd.DataFrame({"path": files, "label": [path.parts[-3] for path in theirs["photos"]], "group": "x"})
    test = cobra.GroupedImages.from_frame(frame, size=(16, 24), channels=uneven.images.shape[1])
    report = cobra.evaluate(small, test, encoder=given.get("model"))
    assert np.allclose(theirs["test_embeddings"], report.model[0].transform(test.images), atol=1e-4)
    assert np.allclose(theirs["probe"].predict_proba(theirs["test_embeddings"]), report.scores, atol=2e-3)
    assert f"accuracy {report.accuracy:.1f}" in capsys.readouterr().out


def test_the_card_loads_the_commit_that_the_set_was_made_for(uneven, tmp_path, monkeypatch, hub):
    hub("3" * 40, "main")
    small = cobra.distill(uneven, 1, encoder="me/net", iterations=1)
    hub("4" * 40, "main")
    theirs = follow_the_card(small, uneven, tmp_path, monkeypatch)
    assert np.allclose(theirs["probe"].coef_, cobra.evaluate(small, uneven).model[-1].coef_, atol=1e-3)


def test_the_guides_probe_is_that_of_evaluate_and_its_fine_tuning_freezes_batch_norm(uneven, tmp_path, monkeypatch):
    guide = (Path(__file__).parents[2] / "nbs/guide/encoders.md").read_text("utf-8")
    blocks = re.findall(r"```python\n(.*?)```", guide, re.DOTALL)
    probing, fine_tuning = (block for block in blocks if "accuracy(head)" in block)
    saved_timm(tmp_path / "model")
    small = cobra.distill(uneven, 2, encoder=tmp_path / "model", iterations=1)
    small.save_images(tmp_path / "distilled")
    small.save_images(tmp_path / "test")
    monkeypatch.chdir(tmp_path)

    names = {}
    exec(probing.replace("hf-hub:timm/resnet18.a1_in1k", "local-dir:model"), names)
    theirs = names["head"](names["embed"](torch.stack([names["transform"](x) for x in as_pil(uneven.images)])))
    assert np.allclose(theirs.detach().softmax(1), cobra.evaluate(small, uneven).scores, atol=2e-3)

    before = {name: value.clone() for name, value in names["encoder"].state_dict().items()}
    exec(fine_tuning, names)
    changed = [name for name, value in names["encoder"].state_dict().items() if not value.equal(before[name])]
    assert changed and not any("running" in name for name in changed)


def text_model(folder):
    transformers.BertModel(transformers.BertConfig(**LAYERS, vocab_size=8)).save_pretrained(folder)
    return folder


def detector(folder):
    transformers.YolosModel(transformers.YolosConfig(**LAYERS, image_size=[32, 32])).save_pretrained(folder)
    transformers.YolosImageProcessor(size={"shortest_edge": 32, "longest_edge": 32}).save_pretrained(folder)
    return folder


def without_pooling(folder):
    transformers.VitDetModel(transformers.VitDetConfig(**VIT, pretrain_image_size=32)).save_pretrained(folder)
    transformers.ViTImageProcessor(**SQUARE).save_pretrained(folder)
    return folder


def with_missing_layer(folder):
    saved("dinov2", folder)
    transformers.Dinov2Config(**VIT | {"num_hidden_layers": 2}).save_pretrained(folder)
    return folder


def with_wrong_processor(folder):
    saved("vit", folder)
    transformers.ViTImageProcessor(size=48).save_pretrained(folder)
    return folder


def without_processor(folder):
    saved("vit", folder)
    (folder / "preprocessor_config.json").unlink()
    return folder


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (text_model, "it takes no images"),
        (detector, "cannot serve as an encoder"),
        (without_pooling, "no single embedding"),
        (with_missing_layer, r"lack \d+ of the weights"),
        (with_wrong_processor, "48"),
        (without_processor, "no image processor"),
        (lambda folder: saved("vit", folder)[0], "does not know its preprocessing"),
        (lambda _: timm.create_model("test_resnet", in_chans=4), "takes 4 channels"),
        (lambda _: timm.create_model("test_resnet", features_only=True), "no single embedding"),
    ],
)
def test_a_model_that_cannot_be_fed_rightly_is_refused(make, reason, tmp_path):
    with pytest.raises(ValueError, match=reason):
        load_encoder(make(tmp_path), pictures(32, 32))


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Returns `publish(commit, *branches)`, which adds a revision of me/net to an offline cache of the hub."""
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    repository = tmp_path / "hub/models--me--net"

    def publish(commit, *branches):
        folder = repository / "snapshots" / commit
        if commit[0] in "12":
            saved_timm(folder, seed=int(commit[0]))
        else:
            saved("dinov2", folder, seed=int(commit[0]))
        (repository / "refs").mkdir(exist_ok=True)
        for branch in branches:
            (repository / "refs" / branch).write_text(commit)
        pinned.cache_clear()  # as in a new process
        return folder

    yield publish
    pinned.cache_clear()


@pytest.mark.parametrize(("old", "new"), [("1" * 40, "2" * 40), ("3" * 40, "4" * 40)], ids=["timm", "transformers"])
def test_a_set_and_a_stored_run_belong_to_one_revision(uneven, tmp_path, hub, old, new):
    run = Run((uneven, uneven), ipc=1, profile="smoke", encoder="me/net")
    old_folder = hub(old, "main", "v1")
    small = cobra.distill(uneven, 1, encoder="me/net", iterations=1, lr=0.5)
    first = run_all([run], tmp_path, device="cpu")
    assert small.recipe.encoder == f"me/net@{old}"
    assert cobra.distill(uneven, init=small, encoder="me/net").recipe == small.recipe

    new_folder = hub(new, "main")
    later = run_all(
        [run, replace(run, encoder="me/net@v1"), replace(run, eval_encoder="me/net@v1")], tmp_path, device="cpu"
    )
    assert later.encoder_revision.tolist() == [new, old, new] and later.eval_encoder_revision[2] == old
    assert later.encoder[0] == "me/net" and later.finished[1] == first.finished[0]
    assert len(Store(tmp_path).results()) == 3 and len(list(tmp_path.glob("sets/*.safetensors"))) == 2

    def scores(encoder):
        return cobra.evaluate(small, uneven, encoder=encoder).scores

    assert scores(None).equals(scores(old_folder)) and scores("me/net@v1").equals(scores(old_folder))
    assert scores("me/net").equals(scores(new_folder)) and not scores(new_folder).equals(scores(old_folder))
    with pytest.raises(OSError, match="--revision v2"):
        scores("me/net@v2")


def test_a_run_on_a_hub_model_may_enter_the_ledger_under_its_plain_name(tmp_path, hub):
    hub("1" * 40, "main")
    run_all([Run("cmnist-fg", objective="random", ipc=1, profile="smoke", encoder="me/net")], tmp_path, device="cpu")
    (result,) = Store(tmp_path).results().values()
    assert is_current(result["origin"]) and result["origin"]["run"]["encoder"] == "me/net"


def test_a_folder_is_known_by_its_content_and_not_by_its_dates(uneven, tmp_path):
    folder = tmp_path / "model"
    for seed, stored in [(0, 1), (1, 2), (0, 2)]:
        shutil.rmtree(folder, ignore_errors=True)
        model, transform = saved_timm(folder, seed)
        for file in folder.iterdir():
            os.utime(file, (0, 0))
        report = cobra.evaluate(uneven, uneven, encoder=folder)
        theirs = unit(model(torch.stack([transform(photo) for photo in as_pil(uneven.images)])))
        assert torch.allclose(torch.tensor(report.model[0].transform(uneven.images)), theirs, atol=1e-4)
        run_all([Run((uneven, uneven), objective="full", encoder=folder)], tmp_path, device="cpu")
        assert len(Store(tmp_path).results()) == stored
