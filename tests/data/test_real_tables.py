"""Tables as people really have them give the right rows by default, and leak nobody. All values are made up."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors import safe_open
from scipy import sparse
from sklearn.compose import make_column_transformer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.class_weight import compute_sample_weight

import cobra
from cobra import GroupedImages, GroupedVectors
from cobra.data import schema
from cobra.data.readers import features, whole_tables
from cobra.data.schema import Schema
from cobra.runs import identity

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:This report may mislead")

COUNT = 2000


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def staff():
    """The best possible accuracy on these rows is about 90."""
    rng = np.random.default_rng(0)
    pay = rng.normal(1500, 600, COUNT).clip(100).round().astype(int)
    job = rng.choice(["cook", "nurse", "clerk"], COUNT)
    y = (pay - 1500) / 200 + (job == "nurse") - 0.3 + 0.6 * rng.logistic(size=COUNT) > 0
    columns = {"pay": pay, "age": rng.integers(18, 70, COUNT), "job": job, "sex": rng.choice(["f", "m"], COUNT)}
    return pd.DataFrame(columns).assign(y=np.where(y, "yes", "no"))


def read(frame, **options):
    return GroupedVectors.from_frame(frame, "y", "sex", **options)


@pytest.fixture
def through_csv(tmp_path):
    def read_file(frame, sep=",", **options):
        frame.to_csv(tmp_path / "table.csv", index=False, sep=sep)
        return GroupedVectors.from_csv(tmp_path / "table.csv", "y", "sex", **options)

    return read_file


def distilled(train, **options):
    return cobra.distill(train, iterations=60, **options)


def accuracy(data):
    train, test = data.split(0.3)
    return cobra.evaluate(distilled(train), test).accuracy


def with_cells(frame, column, cells):
    """`frame` with other values in the last rows of `column`, past those that a reader samples."""
    values = frame[column].astype(object)
    values.iloc[-len(cells) :] = cells
    return frame.assign(**{column: values})


def same_rows(one, other):
    pd.testing.assert_frame_equal(one, other, check_dtype=False)


# Numbers


@pytest.mark.parametrize("wild", [[9_999_999] * 3, [-1e200], [9_999_999] * 60])
def test_outliers_do_not_flatten_the_other_values(staff, wild):
    data = read(with_cells(staff, "pay", wild))
    assert accuracy(data) > 86
    assert cobra.evaluate(*data.split(0.3)).accuracy > 86


def test_a_forest_learns_a_long_tail_as_well_as_from_real_rows(staff):
    train, test = read(staff.assign(pay=np.exp((staff.pay - 1500) / 250 + 7).round(2))).split(0.3)
    forest = RandomForestClassifier(50)
    ours = [cobra.evaluate(cobra.distill(train, 25, seed=seed), test, forest).accuracy for seed in (0, 1)]
    real = [cobra.distill(train, 25, objective="balanced", seed=seed) for seed in (0, 1)]
    assert np.mean(ours) > np.mean([cobra.evaluate(small, test, forest).accuracy for small in real]) - 2


@pytest.mark.parametrize("blank", ["NA", "n/a", "?", "NULL", "nan", "#N/A", "-", " ", "None", "\\N"])
def test_a_blank_among_numbers_is_a_blank_however_it_is_spelt(staff, through_csv, blank):
    frame = with_cells(staff, "pay", [blank])
    for data in (through_csv(frame), read(frame)):
        np.testing.assert_array_equal(data.x.pay, [*staff.pay[:-1], np.nan])


@pytest.mark.parametrize(
    ("cell", "number"),
    [("1,200", 1200), ("$1,200.50", 1200.5), ("(250)", -250), ("1 200", 1200), ("1.200,5", 1200.5), ("12,5 EUR", 12.5)],
)
def test_an_amount_is_a_number(staff, through_csv, cell, number):
    assert through_csv(with_cells(staff, "pay", [cell])).x.pay.tolist() == [*staff.pay[:-1], number]


@pytest.mark.parametrize("blank", whole_tables._BLANKS)
@pytest.mark.parametrize(("sep", "decimal"), [(",", "."), (";", ","), (",", ",")])
def test_pandas_converts_plain_numbers_beside_blanks_and_with_a_decimal_comma(staff, blank, sep, decimal, tmp_path):
    frame = staff[:100].assign(pay=(staff.pay / 100).mask(staff.age > 60), age=staff.age.mask(staff.age < 25))
    file = tmp_path / "rows.csv"
    frame.astype({"age": "Int64"}).to_csv(file, index=False, sep=sep, decimal=decimal, na_rep=blank)
    table = whole_tables.read_whole_table(file, ["y", "sex"], ["y", "sex"], None, None)
    np.testing.assert_array_equal(table[["pay", "age"]], frame[["pay", "age"]])
    as_text = features.as_feature(pd.Series(["7", blank]), features.Notation())
    np.testing.assert_array_equal(as_text, [7, np.nan])  # a column that pandas may not convert agrees


@pytest.mark.parametrize(("fraction", "number"), [("2,5", 1200), ("2.5", 1.2)])
def test_another_column_proves_the_decimal_mark(staff, through_csv, fraction, number):
    frame = with_cells(staff, "pay", ["1.200"]).assign(
        rate=fraction, age=staff.age.mask(staff.age > 60).astype("Int64")
    )
    assert through_csv(frame, ";").x.pay.iloc[-1] == number


def test_a_blank_may_end_a_row_of_a_file_with_spaces(staff, through_csv):
    frame = with_cells(staff[["job", "sex", "y", "pay"]], "pay", ["NA"])
    np.testing.assert_array_equal(through_csv(frame, " ").x.pay, [*staff.pay[:-1], np.nan])


def test_a_file_with_a_blank_and_an_amount_scores_as_a_clean_one(staff, through_csv):
    assert accuracy(through_csv(with_cells(staff, "pay", ["NA", "1,200"]))) > 87


@pytest.mark.parametrize(
    ("cells", "sep", "remedy", "last"),
    [
        (["1.200"], ",", {"decimal": ","}, 1200),
        (["1.000"], ",", {"decimal": ","}, 1000),
        (["", "NA", "1.000"], ",", {"decimal": ","}, 1000),
        (["1.200"], ",", {"decimal": "."}, 1.2),
        (["1,200"], ";", {"decimal": ","}, 1.2),
        (["a lot"], ",", {"missing": ["a lot"]}, np.nan),
        (["inf"], ",", {"missing": ["inf"]}, np.nan),
        (["$5", "$6", "7 EUR"], ",", {"missing": ["7 EUR"]}, np.nan),
    ],
)
def test_an_unclear_number_is_refused_by_name_and_the_remedy_works(staff, through_csv, cells, sep, remedy, last):
    frame = with_cells(staff, "pay", cells)
    with pytest.raises(ValueError, match=f"'pay'.*{next(iter(remedy))}="):
        through_csv(frame, sep)
    np.testing.assert_equal(through_csv(frame, sep, **remedy).x.pay.iloc[-1], last)


def test_the_constructor_takes_the_same_remedies(staff):
    x = with_cells(staff, "pay", ["a lot", "1.200"])[["pay", "age"]]
    data = GroupedVectors(x, staff.y, staff.sex, missing=["a lot"], decimal=",", categories="age")
    np.testing.assert_array_equal(data.x.pay[-2:], [np.nan, 1200])
    assert data.x.age.dtype == "category"


def test_codes_stay_categories(staff, through_csv, rng):
    frame = staff.assign(zip=rng.choice(["02139", "10001"], COUNT), ward=rng.choice([3, 7], COUNT))
    x = through_csv(frame, categories="ward").x
    assert set(x.zip) == {"02139", "10001"}
    assert x.ward.dtype == "category"


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "float64"])
def test_prices_keep_two_decimals(staff, dtype):
    prices = distilled(read(staff.assign(pay=(staff.pay / 100).astype(dtype)))).x.pay
    assert prices.dtype == dtype
    assert all(len(str(price).split(".")[1]) <= 2 for price in prices.to_numpy(dtype[:7].lower()))


@pytest.mark.parametrize("dtype", ["float16", "uint16", "Int32", "int64[pyarrow]", "Sparse[float64]", object, str])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_type_of_a_number_does_not_change_its_features(staff, dtype):
    typed, plain = (read(frame).x for frame in (staff.astype({"age": dtype}), staff))
    table = Schema.of(typed)
    assert np.array_equal(table.features(typed), Schema.of(plain).features(plain))
    assert table.rows(table.expand(table.compact(typed))).age.tolist() == staff.age.tolist()


# Dates


@pytest.fixture
def dated(staff, rng):
    days = pd.Series(pd.Timestamp("2021-11-01") + pd.to_timedelta(rng.integers(0, 90, COUNT), unit="D"))
    return staff.assign(day=days, y=np.where(days >= "2021-12-16", "yes", "no"))


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y-%m-%dT00:00Z"]
)
def test_dates_in_a_file_are_dates(dated, through_csv, form):
    assert through_csv(dated.assign(day=dated.day.dt.strftime(form))).x.day.tolist() == dated.day.tolist()


@pytest.mark.parametrize(
    "written",
    [
        lambda days: days.dt.strftime("%Y-%m-%d"),
        lambda days: days.dt.strftime("%Y%m%d").astype(int),
        lambda days: days.dt.tz_localize("Europe/Paris"),
        lambda days: days.dt.date,
        lambda days: days.astype("date32[pyarrow]"),
        lambda days: days - days.min(),
    ],
)
def test_dates_decide_the_label_and_come_back_valid(dated, written, tmp_path):
    train, test = read(dated.assign(day=written(dated.day))).split(0.3)
    distilled(train).save(tmp_path / "set")
    small = cobra.DistilledVectors.load(tmp_path / "set")
    assert cobra.evaluate(small, test).accuracy > 97
    assert small.x.day.dtype == train.x.day.dtype
    assert small.x.day.isin(train.x.day).all()  # every day of the range is among the real ones


def test_test_dates_may_be_blank_but_no_plain_numbers(dated):
    small = distilled(read(dated))
    assert cobra.evaluate(small, read(dated.assign(day=np.nan))).accuracy < 70
    with pytest.raises(ValueError, match="'day' is datetime64.* in training"):
        cobra.evaluate(small, read(dated.assign(day=dated.age)))


def test_the_order_of_day_and_month_is_never_guessed(staff, through_csv, rng):
    frame = staff.assign(day=rng.choice(["01/02/2024", "03/04/2024"], COUNT))
    with pytest.raises(ValueError, match="'day' holds '0.*day_first=True"):
        through_csv(frame)
    assert set(through_csv(frame, day_first=True).x.day.dt.month) == {2, 4}
    assert set(through_csv(frame, day_first=False).x.day.dt.month) == {1, 3}
    with pytest.raises(ValueError, match="'day' holds both"):
        through_csv(with_cells(frame, "day", ["13/01/2024", "01/13/2024"]))
    with pytest.raises(ValueError, match="'day' holds dates, but row 2001 has '2024-02-30'"):
        through_csv(with_cells(frame, "day", ["2024-02-30"]), day_first=True)


# Spelling


def test_labels_and_groups_that_differ_in_case_or_spaces_are_one(staff, through_csv):
    sloppy = staff.copy()
    sloppy.loc[:9, "y"] = staff.y[:10].str.title()
    sloppy.loc[10:19, "y"] = staff.y[10:20] + " "
    sloppy.loc[:9, "sex"] = staff.sex[:10].str.upper()
    assert read(sloppy).fingerprint() == read(staff).fingerprint()
    assert through_csv(sloppy).fingerprint() == through_csv(staff).fingerprint()
    images = torch.zeros(COUNT, 2, 2)
    assert GroupedImages(images, sloppy.y, sloppy.sex).counts().equals(read(staff).counts())


@pytest.mark.parametrize(("kind", "x"), [(GroupedVectors, np.zeros((40, 1))), (GroupedImages, torch.zeros(40, 2, 2))])
def test_classes_that_may_be_two_are_refused_and_both_remedies_work(kind, x):
    labels = list("aAbb") * 10
    groups = ["g"] * 40
    with pytest.raises(ValueError, match=r"class_names=\['A', 'a', 'b'\].*class_names=\['A', 'b'\]"):
        kind(x, labels, groups)
    assert kind(x, labels, groups, class_names=["A", "a", "b"]).labels[:4].tolist() == [1, 0, 2, 2]
    assert kind(x, labels, groups, class_names=["A", "b"]).labels[:4].tolist() == [0, 0, 1, 1]


def test_a_label_that_is_probably_a_blank_is_refused(staff, through_csv):
    frame = with_cells(staff, "y", ["NA"])
    with pytest.raises(ValueError, match=r"'y' holds 'NA'.*missing=\['NA'\].*missing=\[\]"):
        through_csv(frame)
    assert through_csv(frame, missing=[]).class_names == ["NA", "no", "yes"]


def test_a_test_set_in_another_spelling_scores_the_same(staff):
    small = distilled(read(staff))
    respelt = staff.assign(job=" " + staff.job.str.title(), y=staff.y + ".", sex=staff.sex.str.upper())
    report = cobra.evaluate(small, read(respelt))
    expected = cobra.evaluate(small, read(staff))
    assert (report.accuracy, report.eod, report.mismatches) == (expected.accuracy, expected.eod, ())
    assert np.array_equal(report.predictions, expected.predictions)


def test_a_test_column_of_another_type_is_scored(staff, through_csv, rng):
    grades = rng.choice(["K", "1", "2"], COUNT)
    frame = staff.assign(grade=grades, remark=None, y=np.where(staff.pay + 900 * (grades == "2") > 1800, "yes", "no"))
    small = distilled(through_csv(frame))
    test = through_csv(with_cells(frame[grades != "K"], "remark", ["late"]))
    assert test.x.grade.dtype == int
    assert cobra.evaluate(small, test).accuracy > 92
    assert small.x.remark.isna().all()


# Columns that should not be there


@pytest.mark.parametrize(
    "column",
    [
        lambda frame, rng: frame.y.str.upper(),
        lambda frame, rng: (frame.y == "yes") ^ (rng.random(COUNT) < 0.02),
        lambda frame, rng: (frame.y == "yes") * rng.uniform(1, 99, COUNT),
        lambda frame, rng: np.where(frame.y == "yes", rng.uniform(1, 99, COUNT), np.nan),
        lambda frame, rng: rng.integers(1, 5000, COUNT).cumsum(),
        lambda frame, rng: rng.permutation(COUNT) + 0.0,
        lambda frame, rng: rng.integers(10**10, 10**11, COUNT),
        lambda frame, rng: [f"seen on day {day}" for day in range(COUNT)],
    ],
)
def test_an_id_or_a_stand_in_is_left_out_by_name_unless_it_is_kept(staff, rng, column):
    frame = staff.sort_values("y", ignore_index=True)
    frame["extra"] = column(frame, rng)
    with pytest.warns(UserWarning, match=r"left out: 'extra' .*keep=\['extra'\]"):
        assert list(read(frame).x) == ["pay", "age", "job"]
    assert list(read(frame, keep="extra").x) == ["pay", "age", "job", "extra"]
    assert list(read(frame, features=["extra", "age"]).x) == ["age", "extra"]
    assert list(read(frame, drop="extra").x) == ["pay", "age", "job"]


@pytest.fixture
def postcodes(staff, rng):
    codes = rng.integers(0, 500, COUNT)
    return staff.assign(postcode=[f"N{code}" for code in codes], y=rng.choice(["yes", "no"], 500)[codes])


def test_many_categories_score_as_one_hot_encoding_does(postcodes, monkeypatch):
    train, test = read(postcodes).split(0.2)
    one_hot = make_pipeline(OneHotEncoder(handle_unknown="ignore"), LogisticRegression())
    theirs = 100 * one_hot.fit(train.x[["postcode"]], train.labels).score(test.x[["postcode"]], test.labels)
    dense = cobra.evaluate(train, test).accuracy
    assert dense > theirs - 3 > 90
    monkeypatch.setattr(schema, "_MOST_DENSE_VALUES", 1000)
    assert sparse.issparse(Schema.of(train.x).features(train.x))
    assert cobra.evaluate(train, test).accuracy == pytest.approx(dense, abs=0.5)


def test_a_small_test_file_keeps_a_column_that_looks_like_an_id_there(postcodes):
    with pytest.warns(UserWarning, match="'postcode' looks like an id"):
        test = read(postcodes[:100])
    assert cobra.evaluate(read(postcodes), test).accuracy > 95


# What files hold


@pytest.fixture
def people(staff, rng):
    towns = np.where(np.arange(COUNT) % 10 == 0, [f"Hamlet{row}" for row in range(COUNT)], "Leeds")
    wealth = rng.lognormal(10, 2, COUNT).round(2)
    return staff.assign(town=towns, wealth=wealth, pay=staff.pay + rng.random(COUNT).round(2))


def test_a_rare_category_comes_back_blank_and_never_as_another(people):
    x = read(people).x
    table = Schema.of(x)
    back = table.rows(table.expand(table.compact(x))).town
    assert back.isna().tolist() == (x.town != "Leeds").tolist()


@pytest.mark.parametrize("objective", ["random", "balanced", "herded"])
def test_a_baseline_holds_real_rows_exactly_and_says_so(people, dated, objective, tmp_path):
    frame = people.assign(day=dated.day)
    cobra.distill(read(frame), 100, objective=objective).save(tmp_path / "set")
    small = cobra.DistilledVectors.load(tmp_path / "set")
    assert len(small.to_frame().merge(frame)) == 200
    assert small.is_real and "100 real rows" in repr(small)


def test_a_saved_set_records_no_value_of_a_single_person(people, tmp_path):
    small = distilled(read(people))
    small.save(tmp_path / "set")
    assert not small.x.wealth.isin(people.wealth).any()
    assert b"Hamlet" not in (tmp_path / "set").read_bytes()
    with safe_open(tmp_path / "set", "pt") as file:
        fields = {field["name"]: field for field in json.loads(file.metadata()["cobra"])["table"]["fields"]}
    for name in ("pay", "wealth"):
        recorded = [fields[name]["low"], fields[name]["high"], *(fields[name]["knots"] or [])]
        assert not people[name].isin(recorded).any()
        assert people[name].min() < min(recorded) < max(recorded) < people[name].max()


@pytest.mark.parametrize("key", ["pay", "label"])
def test_a_label_that_is_cut_into_ranges_is_written_as_those(staff, key):
    data = GroupedVectors.from_frame(staff, "pay", "sex", drop="y", bins={key: [0, 1500, 9000]})
    assert cobra.distill(data, 1, iterations=1).to_frame().pay.tolist() == ["(0, 1500]", "(1500, 9000]"]


@pytest.mark.parametrize("classes", [["+", "-"], ["=a", "@b"], ["-1", "1"], ["007", "08"]])
def test_text_survives_a_csv_file(staff, classes, tmp_path):
    frame = staff.assign(y=np.where(staff.y == "yes", *classes), job="-" + staff.job).rename(columns={"age": "=age"})
    small = cobra.distill(read(frame, group_as_feature=True), 3, iterations=1)
    small.to_csv(tmp_path / "set.csv")
    back = GroupedVectors.from_csv(tmp_path / "set.csv", "y", "sex", group_as_feature=True)
    assert back.class_names == small.class_names
    same_rows(back.x, small.x)


def test_blank_text_stays_blank_where_pandas_has_no_type_for_text(staff, tmp_path):
    frame = staff.assign(job=staff.job.mask(staff.job == "nurse"))
    small = distilled(read(frame))
    small.save(tmp_path / "set")
    blanks = small.x.job.isna().tolist()
    with pd.option_context("future.infer_string", False):  # as pandas 2 has it
        assert cobra.DistilledVectors.load(tmp_path / "set").x.job.isna().tolist() == blanks
    assert any(blanks)


def test_arrow_types_give_the_rows_that_numpy_types_do(staff, tmp_path):
    frame = staff.astype({"job": "category", "y": "category", "sex": "category"}).assign(desk=staff.job.str[0])
    frame.to_parquet(tmp_path / "staff.parquet")
    arrow = pd.read_parquet(tmp_path / "staff.parquet", dtype_backend="pyarrow")
    made, expected = (distilled(read(table)).to_frame() for table in (arrow, frame))
    assert made.to_csv() == expected.to_csv()


# Headers


@pytest.mark.parametrize("sep", [",", ", ", ";", "\t", " "])
def test_a_file_with_no_header_loses_no_row(sep, rng, tmp_path):
    rows = [[age, age % 2, age % 7, "yes" if rng.random() < 0.5 else "no"] for age in rng.integers(20, 40, 200)]
    file = tmp_path / "rows.data"
    file.write_text("".join(sep.join(map(str, row)) + "\n" for row in rows))
    by_position = GroupedVectors.from_csv(file, label=3, group=1)
    by_name = GroupedVectors.from_csv(file, "y", "sex", columns=["age", "sex", "day", "y"])
    for data in (by_position, by_name):
        assert data.class_names == ["no", "yes"]
        assert data.x.to_numpy().tolist() == [[row[0], row[2]] for row in rows]
    with pytest.raises(ValueError, match="no header"):
        GroupedVectors.from_csv(file, "y", "sex")


def test_a_header_is_never_read_as_a_row(staff, tmp_path):
    file = tmp_path / "rows.csv"
    staff.to_csv(file, index=False)
    with pytest.raises(ValueError, match="seems to have a header"):
        GroupedVectors.from_csv(file, label=4, group=3)
    staff.set_axis(range(5), axis=1).to_csv(file, index=False)
    assert len(GroupedVectors.from_csv(file, label=4, group=3)) == COUNT


def test_columns_of_one_name_are_read_if_they_are_equal_or_dropped(staff, through_csv):
    copies = pd.concat([staff, staff.age, staff.y], axis=1)
    assert list(through_csv(copies).x) == list(read(copies).x) == ["pay", "age", "job"]
    different = pd.concat([staff, staff.age + 1], axis=1)
    assert list(through_csv(different, drop=["age"]).x) == ["pay", "job"]
    with pytest.raises(ValueError, match=r"called 'age', and they differ.*drop=\['age'\]"):
        through_csv(different)


@pytest.mark.parametrize("row", [1, 1500])
@pytest.mark.parametrize("line", ["1,200,30,cook,f,yes", '1200,30,"cook,f,yes', '9,30,"cook,f,yes\n9,30,cook",f,yes'])
def test_a_broken_row_is_refused(staff, row, line, tmp_path):
    lines = staff.to_csv(index=False).splitlines()
    lines[row] = line
    (tmp_path / "rows.csv").write_text("\n".join(lines))
    with pytest.raises(ValueError, match="stray quote"):
        GroupedVectors.from_csv(tmp_path / "rows.csv", "y", "sex")


# A user's own model


@pytest.fixture
def skewed(staff, rng):
    return staff.assign(y=np.where(staff.pay + rng.normal(0, 400, COUNT) > 2400, "yes", "no"))


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(), LogisticRegression()),
        make_pipeline(StandardScaler(), make_pipeline(LogisticRegression(class_weight="balanced"))),
        GridSearchCV(make_pipeline(StandardScaler(), LogisticRegression()), {"logisticregression__C": [1]}, cv=2),
    ],
)
@pytest.mark.filterwarnings("ignore:The scoring .* does not support sample_weight")
def test_a_pipeline_gets_the_users_numbers_and_our_weights(skewed, model):
    data = read(skewed, drop="job")
    x = StandardScaler().fit_transform(data.x)
    expected = LogisticRegression(class_weight="balanced").fit(x, data.labels.numpy()).predict_proba(x)
    report = cobra.evaluate(data, data, model)
    assert np.allclose(report.scores, expected, atol=1e-3)
    assert list(report.model[-1].feature_names_in_) == ["pay", "age"]
    assert cobra.evaluate(read(skewed), read(skewed), model).balanced_accuracy > 80


def test_a_classifier_that_balances_its_classes_is_weighted_once(skewed):
    data = read(skewed)
    forests = [RandomForestClassifier(5, max_depth=3, class_weight=weight) for weight in (None, "balanced")]
    plain, balanced = (cobra.evaluate(data, data, forest, eval_weights="cells").scores for forest in forests)
    assert plain.equals(balanced)
    assert forests[1].class_weight == "balanced"


@pytest.mark.parametrize(
    "model",
    [
        KNeighborsClassifier(50),
        LinearDiscriminantAnalysis(),
        make_pipeline(make_column_transformer((StandardScaler(), ["pay"])), LinearDiscriminantAnalysis()),
    ],
)
def test_a_classifier_that_takes_no_weights_finds_the_small_class_too(skewed, model):
    train, test = read(skewed).split(0.5)
    weighted = cobra.evaluate(train, test).balanced_accuracy
    assert cobra.evaluate(train, test, model).balanced_accuracy > weighted - 4
    x = train.x[["pay"]]
    assert 100 * balanced_accuracy_score(train.labels, model.fit(x, train.labels.numpy()).predict(x)) < weighted - 8


@pytest.mark.parametrize("weights", ["classes", "cells"])
def test_resampled_rows_fill_each_class_or_cell_evenly(skewed, weights):
    class Recorder(KNeighborsClassifier):
        def fit(self, x, y):
            self.counts_ = pd.crosstab(y, x[:, -1]).to_numpy()
            return super().fit(x, y)

    frame = skewed.assign(sex=np.where(skewed.age < 25, "f", "m"))
    data = read(frame, group_as_feature=True)
    counts = cobra.evaluate(data, data, Recorder(), eval_weights=weights).model[-1].counts_
    assert counts.sum(1).tolist() == [COUNT / 2] * 2
    assert (counts == COUNT / 4).all() == (weights == "cells")


def test_a_result_from_other_weights_is_not_reused(skewed, tmp_path, monkeypatch):
    data = read(skewed)
    for version in (1, 1, 2):
        monkeypatch.setattr(identity, "WEIGHTING_VERSION", version)
        cobra.compare(data, data, ["full"], runs=1, eval_network=LinearDiscriminantAnalysis(), store=tmp_path)
        assert len(list(tmp_path.glob("results/*.json"))) == version


def test_a_column_transformer_gets_the_users_columns(skewed):
    columns = make_column_transformer((StandardScaler(), ["pay"]), (OneHotEncoder(), ["job"]))
    model = make_pipeline(columns, LogisticRegression())
    data = read(skewed)
    respelt = read(skewed[skewed.columns[::-1]].assign(job=skewed.job.str.upper()))
    for train in (data, distilled(data, ipc=25)):
        report = cobra.evaluate(train, respelt, model)
        weights = compute_sample_weight("balanced", train.labels.numpy())
        model.fit(train.x, train.labels.numpy(), logisticregression__sample_weight=weights)
        assert np.allclose(report.scores, model.predict_proba(skewed), atol=1e-3)


# Limits


def test_the_work_of_a_step_does_not_grow_with_the_number_of_blocks(rng):
    def operations(columns):
        x = pd.DataFrame(np.where(rng.random((60, columns)) < 0.3, np.nan, rng.random((60, columns))))
        table = Schema.of(x)
        compact = table.compact(x)
        with torch.profiler.profile() as profile:
            snapped = table.snap(table.expand(compact))
        assert np.array_equal(table.rows(snapped).isna(), x.isna())
        return len(profile.events())

    assert operations(200) <= operations(20) + 10


def test_a_size_past_the_limits_is_refused(staff):
    with pytest.raises(ValueError, match="2,000,000 rows, over .* 100,000. Lower ipc"):
        cobra.distill(read(staff), ipc=10**6)
    with pytest.raises(ValueError, match=r"over the limit of 20,000.*drop=\['shop'\]"):
        Schema.of(pd.DataFrame({"shop": pd.Categorical(np.arange(105_000) // 5)}))
