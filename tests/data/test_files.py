"""Folders and CSV files as people really have them."""

import io
import warnings

import numpy as np
import pytest
import torch
from PIL import Image

from cobra.data.grouped import GroupedImages

ROWS = [("img/a.png", "cat", "NA"), ("img/b c.png", "dog", "None"), ("img/é.png", "cat", "Côte")]
CLEAN = "path,label,group\n" + "".join(",".join(row) + "\n" for row in ROWS)
NOISE = np.random.default_rng(0).integers(0, 256, (12, 20, 3), dtype=np.uint8)


def save(image, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path, **options)


def read_one(tmp_path, image, name, options=None, **arguments):
    save(image, tmp_path / "class" / "group" / name, **(options or {}))
    return GroupedImages.from_folder(tmp_path, **arguments).images[0].permute(1, 2, 0).numpy()


@pytest.mark.parametrize(
    ("image", "name", "expected"),
    [
        (Image.new("L", (9, 5), 77), "grey.PNG", [77]),
        (Image.new("1", (9, 5), 1), "bits.bmp", [255]),
        (Image.new("LA", (9, 5), (0, 0)), "clear.png", [255]),
        (Image.new("RGB", (9, 5), (10, 200, 30)).quantize(), "palette.gif", [10, 200, 30]),
        (Image.new("RGBA", (9, 5), (0, 0, 255, 128)), "half.png", [127, 127, 255]),
        (Image.new("CMYK", (16, 8), (0, 255, 255, 0)), "print.JPEG", [255, 0, 0]),
        (Image.new("I;16", (9, 5), 100 * 257), "deep.png", [100]),
        (Image.new("I;16B", (9, 5), 100 * 257), "deep.tif", [100]),
        (Image.new("F", (9, 5), 0.2), "float.tiff", [51]),
        (Image.new("RGB", (2000, 1500), (10, 200, 30)), "camera.jpg", [10, 200, 30]),
    ],
)
def test_every_mode_keeps_its_colour(tmp_path, image, name, expected):
    pixels = read_one(tmp_path, image, name, size=4)
    assert pixels.shape == (4, 4, len(expected))
    np.testing.assert_allclose(pixels.astype(int), np.broadcast_to(expected, pixels.shape), atol=2)


def test_a_transparent_palette_entry_is_white(tmp_path):
    assert read_one(tmp_path, Image.new("P", (4, 4)), "a.png", {"transparency": 0}).min() == 255


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jpg"])
def test_exif_rotation_is_applied_once(tmp_path, name):
    exif, stored = Image.Exif(), NOISE[..., 0]
    exif[0x0112] = 6  # to be shown turned clockwise
    pixels = read_one(
        tmp_path,
        Image.fromarray(stored),
        name,
        {"exif": exif, "quality": 100} if "jpg" in name else {"exif": exif},
        size=None,
    )
    np.testing.assert_allclose(pixels[..., 0].astype(int), np.rot90(stored, -1), atol=2)


def test_the_three_fits(tmp_path):
    image = Image.fromarray(NOISE)
    np.testing.assert_array_equal(read_one(tmp_path, image, "a.png", size=12), NOISE[:, 4:16])
    padded = read_one(tmp_path, image, "a.png", size=20, fit="pad")
    np.testing.assert_array_equal(padded, np.pad(NOISE, ((4, 4), (0, 0), (0, 0))))
    stretched = read_one(tmp_path, image, "a.png", size=(7, 5), fit="stretch")
    np.testing.assert_array_equal(stretched, image.resize((5, 7), Image.Resampling.BILINEAR))


@pytest.fixture
def photos(tmp_path):
    save(Image.new("L", (30, 9), 10), tmp_path / "cat/in/1.png")
    save(Image.new("RGB", (9, 30), (20, 0, 0)), tmp_path / "cat/out/2024/2.PNG")
    save(Image.new("L", (5, 5), 30), tmp_path / "dog/in/3.png")
    return tmp_path


def test_a_folder_with_litter(photos):
    for name in (".DS_Store", "cat/in/._1.png", "cat/Thumbs.db", "__MACOSX/a/b/c.png", "dog/.git/x.png", "a.csv"):
        (photos / name).parent.mkdir(parents=True, exist_ok=True)
        (photos / name).write_text("litter")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data = GroupedImages.from_folder(photos, size=4)
    assert data.counts().to_dict("index") == {"cat": {"in": 1, "out": 1}, "dog": {"in": 1, "out": 0}}
    assert data.images[:, :, 0, 0].tolist() == [[10, 10, 10], [20, 0, 0], [30, 30, 30]]


def test_an_unknown_kind_of_file_is_not_dropped_silently(photos):
    (photos / "dog/in/4.heic").write_text("?")
    with pytest.warns(UserWarning, match="4.heic"):
        assert len(GroupedImages.from_folder(photos)) == 3


def test_threads_keep_the_order(tmp_path, monkeypatch):
    for level in range(150):
        save(Image.new("L", (2, 2), level), tmp_path / f"a/b/{level:03}.png")
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert GroupedImages.from_folder(tmp_path, size=1).images.flatten().tolist() == list(range(150))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"size": None}, "2.PNG has size"), ({"size": 0}, "size"), ({"size": 5000}, "1024"), ({"fit": "zoom"}, "crop")]
    + [({"channels": 4}, "channels"), ({"size": (1, 2, 3)}, "height, width")],
)
def test_bad_options(photos, arguments, message):
    with pytest.raises(ValueError, match=message):
        GroupedImages.from_folder(photos, **arguments)


def test_bad_folders(photos):
    with pytest.raises(FileNotFoundError, match="<class>/<group>"):
        GroupedImages.from_folder(photos / "nowhere")
    with pytest.raises(ValueError, match="1.png is not in a group's folder"):
        GroupedImages.from_folder(photos / "cat")
    whole = io.BytesIO()
    Image.fromarray(NOISE).save(whole, "png")
    (photos / "dog/in/3.png").write_bytes(whole.getvalue()[:200])
    with pytest.raises(ValueError, match="3.png is not a readable image"):
        GroupedImages.from_folder(photos)
    (photos / "dog/in/loop").symlink_to(photos / "dog")
    with pytest.raises(ValueError, match="loop is a link"):
        GroupedImages.from_folder(photos)


@pytest.fixture
def read(tmp_path):
    for level, (path, _, _) in enumerate(ROWS):
        save(Image.new("L", (6, 6), level), tmp_path / path)

    def read(content, **arguments):
        (tmp_path / "list.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return GroupedImages.from_csv(tmp_path / "list.csv", size=2, missing=[], **arguments)  # NA is a name here

    return read


def assert_clean(data):
    assert data.images[:, 0, 0, 0].tolist() == [0, 1, 2]
    assert [data.class_names[label] for label in data.labels] == ["cat", "dog", "cat"]
    assert [data.group_names[group] for group in data.groups] == ["NA", "None", "Côte"]


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "semicolons": CLEAN.replace(",", ";"),
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "excel's unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old mac": CLEAN.replace("\n", "\r"),
    "header": CLEAN.replace("path,label,group", " Path ,LABEL,Group\xa0"),
    "title": 'Pets; "all, 2024\n\n,,\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n , ,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "quotes": CLEAN.replace("dog", ' "dog" ').replace("img/a.png", '"img/a.png"'),
    "more columns": "".join(f',{line},"two\nlines",\n' for line in CLEAN.splitlines()),
    "repeated header": CLEAN.replace("img/b", "\ufeffpath,label,group\nimg/b"),
    "invisible": CLEAN.replace("dog", "\x1b[32mdog\x1b[0m\u200b\0") + "\x1a",
    "decomposed": CLEAN.replace("é", "e\u0301").replace("ô", "o\u0302"),
    "backslashes": CLEAN.replace("img/", ".\\IMG\\"),
    "drive": CLEAN.replace("img/", "C:\\Users\\me\\pets\\img\\"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("error")
def test_each_form_reads_as_the_clean_file(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize(
    "names", [("Åsa", "café", "猫"), ("Côte", "кот", "练甘踩肤"), ("±§°", "\x1b[32mé\x1b[0m", "€5")]
)
@pytest.mark.filterwarnings("error")
def test_names_in_several_scripts_do_not_sway_the_encoding(read, names, encoding):
    text = "path,label,group\n" + "".join(f"img/a.png,{name},{names[0]}\n" for name in names * 5)
    assert set(read(text.encode(encoding)).class_names) == {"é" if "\x1b" in name else name for name in names}


def test_a_code_page_is_not_guessed_silently(read):
    with pytest.warns(UserWarning, match="cp1252.*encoding="):
        assert_clean(read(CLEAN.encode("cp1252")))
    with pytest.warns(UserWarning, match="cp1252. If .*CÃ´te"):  # two files were joined, and one part must be garbled
        read("path,label,group\nimg/a.png,cat,Côte\n".encode() + "img/a.png,cat,Côte\n".encode("cp1252"))
    russian = "path,label,group\nimg/a.png,кот,x\n".encode("cp1251")
    assert read(russian, encoding="cp1251").class_names == ["кот"]


def test_columns_and_root_can_be_named(read, tmp_path):
    text = CLEAN.replace("path,label,group", "File Name,Kind,Home").replace("img/", "")
    assert_clean(read(text, image="file_name", label="kind", group="home", root=tmp_path / "img"))
    assert_clean(read(CLEAN.replace("img/", f"{tmp_path}/img/")))


def test_numbers_and_truth_values_get_the_names_of_an_array(read):
    data = read("path;label;group\nimg/a.png;10.0;TRUE\nimg/a.png;2,0;false\nimg/a.png;1.000e+01;True\n")
    assert data.fingerprint() == GroupedImages(data.images, [10, 2, 10], [True, False, True]).fingerprint()


@pytest.mark.parametrize("twin", ["Cat", "cat.", "ｃａｔ"])
def test_look_alike_names_are_one(read, twin):
    assert read(CLEAN.replace("dog", twin)).class_names == ["cat"]


@pytest.mark.parametrize(
    ("content", "error", "message"),
    [
        (CLEAN.replace("dog", " "), ValueError, "row 3: 'label' is empty"),
        ("Title\n\n" + CLEAN.replace(",None", ""), ValueError, "row 5: 'group' is empty"),
        (CLEAN.replace("dog", "dog, big"), ValueError, "row 3: 4 cells"),
        (CLEAN.replace("None", '"None'), ValueError, "row 3: .* quote"),
        (CLEAN.replace("b c", "gone"), FileNotFoundError, "row 3: there is no image img/gone.png"),
        (FORMS["drive"] + "D:\\other\\img\\a.png,x,y\n", FileNotFoundError, "row 5"),
        (CLEAN.replace("img/b c.png", "list.csv"), ValueError, "row 3: .* not a readable image"),
        (CLEAN.replace("group", "sex"), ValueError, "no column 'group'.*'sex'"),
        (CLEAN.replace("group", "group,group"), ValueError, "2 columns called 'group'"),
        (CLEAN.encode() + b"img/a.png,\x81,x\n", ValueError, "pass encoding="),
        ("path,label,group\n", ValueError, "no rows"),
        ("", ValueError, "is empty"),
        (b"PK\x03\x04....", ValueError, "workbook"),
    ],
)
def test_a_bad_file_names_its_cause(read, content, error, message):
    with pytest.raises(error, match=message):
        read(content)
