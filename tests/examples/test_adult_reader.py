import pytest
import torch

from examples.adult import COLUMNS, GROUPS, load_adult, read_table

# Made-up people, laid out as in the published files.
TRAINING = """\
20, Private, 100, HS-grad, 9, Never-married, Sales, Own-child, White, Male, 0, 0, 40, Peru, <=50K
40, ?, 200, Masters, 14, Divorced, ?, Unmarried, Black, Female, 5000, 0, 50, Peru, >50K

"""
TEST = """\
|1x3 Cross validator
50, Private, 300, Masters, 14, Divorced, Sales, Unmarried, Other, Female, 0, 7, 45, Laos, >50K.
30, Private, 400, HS-grad, 9, Divorced, Sales, Own-child, White, Male, 0, 0, 40, Peru, <=50K.

"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "adult.data").write_text(TRAINING)
    (tmp_path / "adult.test").write_text(TEST)
    return tmp_path


def test_labels_are_read_with_and_without_the_full_stop(folder):
    training, test = load_adult(folder)
    assert training.labels.tolist() == [0, 1]
    assert test.labels.tolist() == [1, 0]


def test_each_person_has_a_sex_and_a_race(folder):
    _, test = load_adult(folder)
    names = [[group for group, member in zip(GROUPS, row) if member] for row in test.groups]
    assert names == [["Female", "Other"], ["Male", "White"]]


def test_the_test_set_is_encoded_by_the_training_statistics(folder):
    training, test = load_adult(folder)
    by_column = [
        [2],  # age: mean 30, deviation 10
        [0, 1],  # workclass: ?, Private
        [0, 1],  # education
        [1],  # education-num
        [1, 0],  # marital-status
        [0, 1],  # occupation: ?, Sales
        [0, 1],  # relationship
        [0, 0],  # race: not seen in training
        [1, 0],  # sex
        [-1],  # capital-gain
        [7],  # capital-loss: constant in training, so left unscaled
        [0],  # hours-per-week
        [0],  # native-country: not seen in training
    ]
    assert test.features[0].tolist() == [value for column in by_column for value in column]
    assert training.features.shape == test.features.shape
    assert training.features.dtype == torch.float32


@pytest.mark.parametrize(
    "content",
    [
        TEST.encode("utf-8-sig"),
        TEST.encode("utf-16"),
        TEST.replace("\n", "\r\n").encode(),
        TEST.replace(", ", ",").encode(),
        TEST.replace(", ", " , ").encode(),
        TEST.replace("Private", '"Private"').encode(),
        TEST.rstrip().encode(),
        TEST.replace(", ", ";").encode(),
        TEST.replace(", ", "\t").encode(),
        TEST.replace("\n", ",\n").encode(),
        (TEST + "," * 14 + "\n").encode(),
        TEST.replace("50, ", "50.0, ").encode(),
        TEST.replace(", ", ";").replace("50;", "50,0;").encode(),
        ("Adult census, 1994\n\n" + TEST).encode(),
        (",".join(COLUMNS).title() + "\n" + TEST).encode(),
        ("sep=;\n" + TEST.replace(", ", ";")).encode(),
        ("sep=:\n" + TEST.replace(", ", ":")).encode(),
        TEST.replace("50, ", "5.0E+01, ").replace("300", "3e2").encode(),
        TEST.replace(", ", ";").replace("45;", "4,50E+01;").encode(),
    ],
    ids=[
        *("bom", "utf-16", "crlf", "no spaces", "more spaces", "quotes", "no final newline"),
        *("semicolons", "tabs", "trailing separator", "empty row", "point", "decimal comma"),
        *("title", "names", "sep", "rare sep", "exponents", "exponent and comma"),
    ],
)
def test_a_file_saved_again_reads_the_same(folder, content):
    (folder / "again").write_bytes(content)
    assert read_table(folder / "again").equals(read_table(folder / "adult.test"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", >50K.", "", "line 2: expected 15 fields, found 14"),
        (">50K.", "yes", "line 2: income is 'yes'"),
        ("Male", "male", "line 3: sex is 'male'"),
        ("30,", "?,", r"line 3: age is '\?'"),
        ("30,", "30.5,", "line 3: age is '30.5'"),
        ("30,", "3.05E+01,", "line 3: age is '3.05E"),
        (TEST.splitlines()[1], "50, Private", "line 2: expected 15 fields, found 2"),
        ("50, Private", "fifty, Private", "line 2: age is 'fifty'"),
        (TEST.splitlines()[2], "Total", "line 3: expected 15 fields, found 1"),
        ("300", "3.000", "line 2: fnlwgt is '3.000'"),
        ("<=50K.", "<=50K., 7", "line 3: expected 15 fields, found 16"),
        ("Laos", '"Laos', "never closed"),
        ("Laos", "", "line 2: native-country is ''"),
        ("Laos", "Laos\x1b[0m", "line 2: native-country is 'Laos"),
        ("Laos", "Perú", "not UTF-8"),
        (TEST, "\n", "holds no records"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(folder, old, new, message):
    (folder / "adult.test").write_bytes(TEST.replace(old, new).encode("latin-1"))
    with pytest.raises(ValueError, match=rf"adult\.test.*{message}"):
        load_adult(folder)


def test_a_missing_file_says_where_to_get_it(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"adult\.data.*archive\.ics\.uci\.edu"):
        load_adult(tmp_path)
