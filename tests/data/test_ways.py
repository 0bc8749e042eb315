"""Every way in gives the same dataset, the same warning and the same error."""

import json
import struct
import warnings
import zlib

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import cobra
from cobra import GroupedImages

pytestmark = pytest.mark.filterwarnings("error")

WAYS = ["constructor", "frame", "frame of images", "csv", "jsonl", "dicts", "tuples", "folder"]


def rows_of(data):
    """Each image holds its own position."""
    found = zip(data.images[:, 0, 0, 0].tolist(), data.labels.tolist(), data.groups.tolist())
    return sorted((position, data.class_names[label], data.group_names[group]) for position, label, group in found)


@pytest.fixture(params=WAYS)
def load(request, tmp_path):
    """Reads the same images, labels and groups in one of the ways. It can be called more than once."""

    def load(labels, groups, images=None, **options):
        images = images or [Image.new("L", (2, 2), position) for position in range(len(labels))]
        paths = [f"{label}/{group}/{position:03}.png" for position, (label, group) in enumerate(zip(labels, groups))]
        for image, path in zip(images, paths):
            (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
            image.save(tmp_path / path, exif=image.getexif())
        frame = pd.DataFrame({"path": paths, "label": labels, "group": groups})
        frame.to_csv(tmp_path / "list.csv", index=False)
        frame.to_json(tmp_path / "list.jsonl", orient="records", lines=True, default_handler=str)
        tuples, sized = list(zip(images, labels, groups)), {"size": None, **options}
        dicts = [dict(zip(("photo", "kind", "group"), item)) for item in tuples]
        if request.param == "folder" and None in [*labels, *groups]:
            pytest.skip("a folder's name cannot be blank")
        return {
            "constructor": lambda: GroupedImages(images, labels, groups, **options),
            "frame": lambda: GroupedImages.from_frame(frame, root=tmp_path, **sized),
            "frame of images": lambda: GroupedImages.from_frame(pd.DataFrame(dicts), "photo", "kind", **sized),
            "csv": lambda: GroupedImages.from_csv(tmp_path / "list.csv", **sized),
            "jsonl": lambda: GroupedImages.from_csv(tmp_path / "list.jsonl", **sized),
            "dicts": lambda: GroupedImages.from_dataset(dicts, image="photo", label="kind", **options),
            "tuples": lambda: GroupedImages.from_dataset(tuples, **options),
            "folder": lambda: GroupedImages.from_folder(tmp_path, **sized),
        }[request.param]()

    load.way = request.param
    return load


def test_fractions_need_bins(load):
    ages = [18.91, 64.37, 5.0, 40.0, 100.0]
    with pytest.raises(UserWarning if load.way == "folder" else ValueError, match=r"bins=\{'group': \[0, 40"):
        load([0] * 5, ages)
    data, cut = load([0] * 5, ages, bins=[0, 5, 40, 100]), pd.cut(ages, [0, 5, 40, 100])
    assert data.group_names == ["(0, 5]", "(5, 40]", "(40, 100]"]
    assert rows_of(data) == [(position, "0", str(interval)) for position, interval in enumerate(cut)]
    named = load([0] * 5, ages, bins=[0, 40, 100], group_names=["young", "old"])
    assert [group for *_, group in rows_of(named)] == ["young", "old", "young", "young", "old"]
    with pytest.raises(ValueError, match="runs from 5 to 100.*above 5 and up to 100"):
        load([0] * 5, ages, bins=[5, 100])


def test_the_output_of_cut_keeps_its_order(load):
    data = load([0] * 3, pd.cut([70, 7, 2], [0, 5, 10, 100]))
    assert data.group_names == ["(0, 5]", "(5, 10]", "(10, 100]"]
    assert rows_of(data) == [(0, "0", "(10, 100]"), (1, "0", "(5, 10]"), (2, "0", "(0, 5]")]


def test_whole_years_get_a_warning_and_many_classes_do_not(load):
    years = list(range(20, 34))
    with pytest.warns(UserWarning, match="14 numbers each count as a name.*bins=") as caught:
        load(years, years)
    assert len(caught) == 1
    assert load(years, years, bins={"label": [0, 30, 40]}, group_names=years).class_names == ["(0, 30]", "(30, 40]"]


def test_values_that_mean_missing(load):
    labels, groups = [1, 0, -1, 1], ["f", "unknown", "m", "m"]
    with pytest.warns(UserWarning) as caught:
        assert len(load(labels, groups, infer_groups=True)) == 4
    assert ["missing=['-1']" in str(caught[0].message), "missing=['unknown']" in str(caught[1].message)] == [True] * 2
    assert load(labels, groups, missing=[]).group_names == ["f", "m", "unknown"]
    with pytest.raises(ValueError, match="drop_missing=True"):
        load(labels, groups, missing=[-1, "unknown"])
    with pytest.warns(UserWarning, match="Dropped 2 of 4 rows: 1 lack .*, 1 lack"):
        dropped = load(labels, groups, missing=[-1, "unknown"], drop_missing=True)
    assert rows_of(dropped) == [(0, "1", "f"), (3, "1", "m")] and dropped.class_names == ["1"]
    with pytest.warns(UserWarning, match="Dropped 1 of 4"):
        guessed = load(labels, groups, missing={"label": -1, "group": "unknown"}, drop_missing=True, infer_groups=True)
    assert guessed.group_names == ["f", "m"] and guessed.images[guessed.inferred, 0, 0, 0].tolist() == [1]


def test_blank_labels_are_dropped_on_request(load):
    with pytest.raises(ValueError, match="drop_missing=True"):
        load([1, None, 0], ["f", "x", "m"])
    with pytest.warns(UserWarning, match="Dropped 1 of 3"):
        data = load([1, None, 0], ["f", "x", "m"], drop_missing=True)
    assert rows_of(data) == [(0, "1", "f"), (2, "0", "m")] and data.group_names == ["f", "m"]


def test_integers_can_be_named(load):
    data = load([1, 0], [0, 0], class_names=["land", "air"], group_names=["day", "night"])
    assert rows_of(data) == [(0, "air", "day"), (1, "land", "day")] and data.group_names == ["day", "night"]


def test_look_alikes_are_one(load):
    assert load([0, 0], ["male", "male."]).group_names == ["male"]


def test_a_word_among_numbers_gets_a_warning(load):
    with pytest.warns(UserWarning, match=r"\['\(1\)'\] stand among numbers"):
        load([0, 1, "(1)"], [0, 0, 0])


def test_a_pil_image_looks_as_in_a_viewer(load):
    turned = Image.fromarray(np.array([[10, 20], [30, 40]], np.uint8))
    turned.getexif()[0x0112] = 6  # to be shown turned clockwise
    images = [turned, Image.new("RGBA", (2, 2), (9, 9, 9, 0)), Image.new("I;16", (2, 2), 100 * 257)]
    pixels = load([0] * 3, [0] * 3, images).images[:, 1].flatten(1)
    assert pixels.tolist() == [[30, 10, 40, 20], [255] * 4, [100] * 4]


def test_twelve_bits(load):
    scans = [Image.new("I;16", (2, 2), level) for level in (4095, 2048)]
    with pytest.warns(UserWarning, match="2 image.* nearly black.*bits=12"):
        load([0, 0], [0, 0], scans)
    assert load([0, 0], [0, 0], scans, bits=12).images[:, 0, 0, 0].tolist() == [255, 128]
    with pytest.raises(ValueError, match="bits=12"):
        load([0, 0], [0, 0], scans, bits=10)


def deep_png(path, pixel):
    """One pixel at 16 bits a channel, which Pillow cannot write."""
    header = struct.pack(">IIBBBBB", 1, 1, 16, {2: 4, 3: 2, 4: 6}[len(pixel)], 0, 0, 0)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(b"\0" + np.array(pixel, ">u2").tobytes()), b"IEND"]
    framed = [struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


@pytest.mark.parametrize("bits", [None, 12])
@pytest.mark.parametrize(("channels", "alpha"), [(3, []), (3, [65535]), (1, [65535])])
def test_twelve_bits_in_colour_files(tmp_path, channels, alpha, bits):
    path = tmp_path / "scans" / "site" / "1.png"
    deep_png(path, [4095] * channels + alpha)
    with pytest.warns(UserWarning, match="16-bit colour file.* nearly black"):
        GroupedImages.from_folder(tmp_path, bits=bits)
    with Image.open(path) as image, pytest.warns(UserWarning, match="16-bit colour file.* nearly black"):
        GroupedImages([image], [0], [0], bits=bits)
    deep_png(path, [65535] * channels + alpha)
    assert GroupedImages.from_folder(tmp_path, bits=bits).images.min() == 255


def test_twelve_bits_in_arrays():
    scans = np.full((2, 4, 4), 4095, np.uint16)
    with pytest.raises(ValueError, match="bits=12"):
        GroupedImages(scans, [0, 0], [0, 0])
    assert GroupedImages(scans, [0, 0], [0, 0], bits=12).images.min() == 255
    with pytest.warns(UserWarning, match="nearly black"):
        GroupedImages(scans / 65535, [0, 0], [0, 0])


def test_an_ordered_categorical_keeps_its_order():
    bands = pd.cut([70, 7, 30], [0, 10, 50, 100], labels=["young", "middle", "old"])
    data = GroupedImages(np.zeros((3, 2, 2)), bands, {"band": pd.Series(bands, index=[9, 8, 7])})
    assert data.class_names == data.group_names == ["young", "middle", "old"] and data.groups.tolist() == [2, 0, 1]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for position in range(4):
        Image.new("L", (2, 2), position).save(f"{position}.png")
    return pd.DataFrame({"path": [f"{position}.png" for position in range(4)], "label": 0, "group": list("fmfm")})


def readers(frame):
    frame.to_csv("list.csv", index=False)
    with open("list.json", "w") as file:
        json.dump(frame.to_dict("records"), file, indent=2)
    yield lambda **options: GroupedImages.from_frame(frame, **options)
    yield lambda **options: GroupedImages.from_csv(frame, **options)
    yield lambda **options: GroupedImages.from_csv("list.csv", **options)
    yield lambda **options: GroupedImages.from_csv("list.json", **options)
    yield lambda **options: GroupedImages.from_dataset(frame.to_dict("records"), image="path", **options)


@pytest.mark.parametrize(
    ("column", "train", "test"), [("split", 0, 2), ("Is_Train", True, False), ("usage", "Training", "PublicTest")]
)
def test_splits_are_never_pooled_in_silence(table, column, train, test):
    frame = table.assign(**{column: [train, test, train, train]})
    for read in readers(frame):
        with pytest.warns(UserWarning, match=f"'{column}'.* pooled.*where="):
            assert len(read()) == 4
        assert rows_of(read(where={column: train, "group": "f"})) == [(0, "0", "f"), (2, "0", "f")]
        assert len(read(where={column: [train, test]})) == 4 and len(read(where={"group": "f"})) == 2
        with pytest.raises(ValueError, match="no row where .* is 'val'. It holds"):
            read(where={column: [train, "val"]})
    for source in (frame, "list.csv"):
        parts = GroupedImages.read_splits(source, by=column)
        assert sorted(part.images[:, 0, 0, 0].tolist() for part in parts.values()) == [[0, 2, 3], [1]]


@pytest.mark.parametrize("slip", ["Train", "train.", "#N/A"])
def test_a_filter_does_not_lose_slips_in_silence(table, slip):
    with pytest.warns(UserWarning, match="leaves out the rows whose 'split'") as caught:
        assert len(GroupedImages.from_frame(table.assign(split=["train"] * 3 + [slip]), where={"split": "train"})) == 3
    assert caught[0].filename == __file__


def test_rows_that_are_left_out_need_no_file_and_no_label(table):
    frame = pd.concat([table.assign(split="train"), pd.DataFrame({"path": ["gone.png"], "split": "test"})])
    assert list(GroupedImages.read_splits(frame, where={"split": "train"})) == ["train"]


def test_ids_are_found_without_a_guess(table, tmp_path):
    for position, folder in enumerate(["a", "a", "b/c", "b/c"]):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{position}.png").rename(tmp_path / folder / f"{position}.PNG")
    ids = table.assign(path=range(4))
    for frame, root in [(ids, None), (ids, ["a", tmp_path / "b/c"]), (ids.set_index("path"), "."), (table, ".")]:
        assert GroupedImages.from_frame(frame, root=root).images[:, 0, 0, 0].tolist() == [0, 1, 2, 3]
    Image.new("L", (2, 2)).save("b/0.jpg")
    with pytest.raises(ValueError, match="row 0: 0 could be .*0.PNG or .*0.jpg.*root="):
        GroupedImages.from_frame(ids)
    with pytest.raises(FileNotFoundError, match="row 1: there is no image 1 "):  # so b/c/ may hold masks
        GroupedImages.from_frame(ids.drop(index=[2, 3]).assign(path=[0, 1]), root="b")


def test_a_column_of_a_vector_can_be_picked():
    items = [(torch.ones(1, 2, 2), y, torch.tensor([place, y, 5])) for place, y in [(0, 0), (1, 0), (1, 1)]]
    assert GroupedImages.from_dataset(items, groups=0).groups.tolist() == [0, 1, 1]
    assert GroupedImages.from_dataset(items, group=[0, 2]).group_names == ["0 & 5", "1 & 5"]
    assert not GroupedImages.from_dataset(items).has_groups
    with pytest.raises(ValueError, match=r"has no column 3. It has \[0, 1, 2, "):
        GroupedImages.from_dataset(items, groups=3)
    rows = [{"image": image, "label": y, "a": "x", "b": int(vector[0])} for image, y, vector in items]
    assert GroupedImages.from_dataset(rows, groups=["a", "b"]).attributes == {"a": ["x", "x"], "b": ["0", "1"]}


def test_inferred_groups_stay_marked_when_resized():
    data = GroupedImages(np.ones((2, 4, 4)), [0, 0], ["a", None], infer_groups=True)
    assert GroupedImages.from_dataset(data, size=2).inferred.tolist() == [False, True]


ODD = [None, 7, 1.5, "", "nowhere", b"x", [], [None], [[1, 2]], {}, {"no": 1}, {"group": {}}, object(), len]
ODD += [np.zeros((2, 2)), np.array(3), pd.DataFrame(), pd.Series([1, 2]), {1, 2}, torch.zeros(4, 2), [{"a": 1}] * 4]
SHARED = ["bins", "missing", "drop_missing", "infer_groups", "class_names", "group_names", "bits", "mean", "unheard_of"]


def test_any_odd_argument_loads_or_is_refused_in_words(table):
    table.assign(split=0).to_csv("list.csv", index=False)
    items = [{"image": np.ones((2, 2)), "label": 0, "group": 0}] * 4
    columns = ["image", "label", "group", "where", "size", "channels", "fit"]
    calls = [
        (GroupedImages, {"images": np.ones((4, 2, 2)), "labels": [0] * 4, "groups": [0] * 4}, SHARED[:-1]),
        (GroupedImages.from_frame, {"frame": table}, [*columns, "root", *SHARED]),
        (GroupedImages.from_csv, {"path": "list.csv"}, [*columns[:4], "encoding", "split_file"]),
        (GroupedImages.read_splits, {"table": "list.csv"}, ["by", "where"]),
        (GroupedImages.from_folder, {"folder": "."}, []),
        (GroupedImages.from_dataset, {"dataset": items}, [*columns[:4], "groups"]),
        (
            cobra.fairness,
            {"labels": [0] * 4, "predictions": [0] * 4, "groups": [0] * 4},
            ["bins", "missing", "class_names", "scores"],
        ),
    ]
    crashes = []
    for call, good, others in calls:
        for argument in [*good, *others]:
            for value in ODD:
                try:
                    with warnings.catch_warnings(action="ignore", category=UserWarning):
                        call(**good | {argument: value})
                except (ValueError, FileNotFoundError) as error:
                    if not error.args or "truth value" in str(error):
                        crashes.append((call.__name__, argument, value, error))
                except Exception as error:
                    crashes.append((call.__name__, argument, value, error))
    assert not crashes, "\n".join(repr(crash).replace("\n", "") for crash in crashes)
