"""Photos that stay on disk, and the benchmarks at 224 px."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import cobra
from cobra.data.benchmarks import photo_sets
from cobra.data.readers import on_demand, photos
from cobra.experiments.validation import validation_split

pytestmark = pytest.mark.filterwarnings("ignore:This report may mislead")


def write_noise(paths, side=8):
    rng = np.random.default_rng(0)
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(256, size=(side, side, 3), dtype=np.uint8)).save(path)


@pytest.fixture
def both(tmp_path, monkeypatch):
    """One folder, with a grey photo in it: read into memory, and left on disk."""
    write_noise([tmp_path / f"photos/{y}/{a}/{n}.png" for y, a, n in product("ab", "xy", range(5))], 20)
    Image.linear_gradient("L").save(tmp_path / "photos/a/x/0.png")
    monkeypatch.setenv("COBRA_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    whole = cobra.GroupedImages.from_folder("photos", size=16)
    monkeypatch.setattr(on_demand, "_LEAST_SIDE", 1)
    monkeypatch.setattr(on_demand, "_MOST_BYTES", 1)
    lazy = cobra.GroupedImages.from_folder("photos", size=16)
    monkeypatch.chdir(tmp_path / "photos/a")
    return whole, lazy


def encoder():
    torch.manual_seed(0)
    return torch.nn.Conv2d(3, 4, 8, 8)


def test_photos_on_disk_give_every_result_of_photos_in_memory_and_stay_there(both, tmp_path):
    def results(data):
        train, test = pickle.loads(pickle.dumps(data)).split(0.4)
        small = cobra.distill(train, 1, encoder=encoder(), iterations=2, checkpoint=tmp_path / str(id(data)))
        scores = [cobra.evaluate(one, test, encoder=encoder()).scores.to_dict() for one in (small, train)]
        options = {"profile": "smoke", "device": "cpu", "store": tmp_path / f"store{id(data)}"}
        study = cobra.compare(train, test, ["herded", "full"], 1, 1, encoder=encoder(), **options)
        picture = train.show().axes[0].images[0].get_array().tolist()
        found = [repr(train), train.mean, train.std, test.fingerprint(), train[-1][0].tolist(), picture, scores]
        found += [small.images.tolist(), small.nearest(train).table.nearest.tolist(), study.runs.accuracy.tolist()]
        return found, [isinstance(part.pixels, torch.Tensor) for part in (train, test)]

    (expected, in_memory), (found, on_disk) = map(results, both)
    assert found == expected and in_memory == [True, True] and on_disk == [False, False]


def test_asking_for_the_images_reads_them_within_the_limit(both, monkeypatch):
    whole, lazy = both
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="COBRA_MAX_GB"):
        patch.setenv("COBRA_MAX_GB", "1e-6")
        cobra.distill(lazy, 1, profile="smoke")
    assert lazy.images.equal(whole.images) and lazy.images is lazy.pixels


def test_cached_embeddings_need_no_file(both, monkeypatch):
    whole, lazy = both
    expected = cobra.evaluate(whole, whole, encoder=encoder()).scores
    monkeypatch.setattr(photos, "read_image", None)
    assert np.array_equal(cobra.evaluate(lazy, lazy, encoder=encoder()).scores, expected)


def test_a_changed_lost_or_broken_file_is_named(both, tmp_path):
    path = tmp_path / "photos/b/y/3.png"
    Image.new("RGB", (20, 20)).save(path)
    with pytest.raises(ValueError, match=r"3\.png has changed"):
        cobra.distill(both[1], 1, encoder=encoder())
    path.unlink()
    with pytest.raises(FileNotFoundError, match=r"3\.png does not exist"):
        cobra.distill(both[1], 1, encoder=encoder())
    path.write_text("<html>")
    with pytest.raises(ValueError, match=r"3\.png is not a readable image"):
        cobra.GroupedImages.from_folder(tmp_path / "photos", size=16)


def test_pacs_is_skewed_by_domain_and_no_photo_is_in_two_splits(tmp_path):
    domains = ["art_painting", "cartoon", "photo", "sketch"]
    write_noise([tmp_path / f"PACS/{a}/{y}/{n}.png" for a, y, n in product(domains, ["dog", "horse"], range(97))])
    for number in range(97):  # copies, in another domain
        (tmp_path / f"PACS/sketch/dog/c{number}.png").hardlink_to(tmp_path / f"PACS/sketch/horse/{number}.png")
    with pytest.raises(FileNotFoundError, match="incomplete"):
        cobra.load("pacs-s", tmp_path)
    for path in tmp_path.glob("PACS/sketch/dog/c*"):
        path.rename(tmp_path / "PACS/sketch/horse" / path.name)
    (train, test), (same, validation) = cobra.load("pacs-s", tmp_path), validation_split("pacs-s", tmp_path)
    assert train.counts().values.tolist() == [[27, 1, 1, 1], [1, 27, 1, 1]] and (test.counts() == 50).all(axis=None)
    assert train.images.shape[1:] == (3, 224, 224) and same.images.equal(train.images) and train.note == "8 px copy"
    pixels = [image.tobytes() for part in (train, validation, test) for image in part.images.numpy()]
    assert len(set(pixels)) == len(pixels) and validation.counts().min(axis=None) == 20


def test_utkface_s_takes_two_age_bands_by_gender(tmp_path, monkeypatch):
    ages = [9, 10, 29, 30, 39, 40, 116]
    write_noise([tmp_path / f"UTKFace/{age}_{sex}_0_2017.jpg.chip.jpg" for age, sex in product(ages, "01")])
    monkeypatch.setattr(photo_sets, "_split", lambda files, **_: files)
    files = photo_sets.PHOTO_SETS["utkface-s"](tmp_path)
    found = {tuple(path.split("UTKFace")[-1][1:].split("_")[:2]): (y, a) for path, y, a in files.values}
    bands, sexes = {"10": "10-29", "29": "10-29", "40": "40+", "116": "40+"}, {"0": "male", "1": "female"}
    assert found == {(age, sex): (bands[age], sexes[sex]) for age, sex in product(bands, sexes)}


def test_waterbirds_keeps_its_own_splits(tmp_path):
    folder = tmp_path / "waterbird_complete95_forest2water2"
    cells = [cell for cell in product([0, 1], [0, 1], [0, 1, 2]) for _ in range(1 + cell[0] + 2 * cell[2])]
    table = pd.DataFrame(cells, columns=["y", "place", "split"]).assign(place_filename="/l/lake/1.jpg")
    table["img_filename"] = [f"001.Albatross/{number}.jpg" for number in table.index]
    write_noise([folder / name for name in table.img_filename])
    table.to_csv(folder / "metadata.csv", index_label="img_id")
    train, test = cobra.load("waterbirds", tmp_path)
    assert train.counts().to_dict("index") == {
        "landbird": {"land": 1, "water": 1},
        "waterbird": {"land": 2, "water": 2},
    }
    assert (len(test), len(validation_split("waterbirds", tmp_path)[1])) == (22, 14)


@pytest.mark.parametrize("name", photo_sets.PHOTO_SETS)
def test_a_missing_set_says_where_to_get_it(name, tmp_path):
    with pytest.raises(FileNotFoundError, match="https://"):
        cobra.load(name, tmp_path)
