"""Read the Adult census files as published.

The data were extracted from the 1994 US census by Barry Becker and Ronny Kohavi. Download them
from the UCI Machine Learning Repository, https://archive.ics.uci.edu/dataset/2/adult, and unpack
`adult.data` and `adult.test` into one folder.
"""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

SOURCE = "https://archive.ics.uci.edu/dataset/2/adult"
COLUMNS = [
    "age",
    "workclass",
    "fnlwgt",
    "education",
    "education-num",
    "marital-status",
    "occupation",
    "relationship",
    "race",
    "sex",
    "capital-gain",
    "capital-loss",
    "hours-per-week",
    "native-country",
    "income",
]
NUMERIC = ["age", "fnlwgt", "education-num", "capital-gain", "capital-loss", "hours-per-week"]
PROTECTED = {
    "sex": ["Female", "Male"],
    "race": ["Amer-Indian-Eskimo", "Asian-Pac-Islander", "Black", "Other", "White"],
}
GROUPS = [group for groups in PROTECTED.values() for group in groups]
KNOWN_VALUES = {**PROTECTED, "income": ["<=50K", ">50K"]}
# Covers every published value. Anything else would pass in silence as a new category.
PLAIN_VALUE = re.compile(r"[A-Za-z0-9&()<=>?-]+")


class People(NamedTuple):
    features: Tensor  # (people, features)
    labels: Tensor  # (people,), 1 for an income above 50K
    groups: Tensor  # (people, len(GROUPS)), 1 where the person belongs to the group


def read_text(path: Path) -> str:
    if not path.is_file():
        raise FileNotFoundError(f"{path} not found. Download and unpack the files from {SOURCE}")
    content = path.read_bytes()
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not UTF-8 text ({error}). Use the published file.") from None


def parse_line(line: str) -> dict[str, str | int]:
    fields = [field.strip() for field in next(csv.reader([line], skipinitialspace=True))]
    if len(fields) != len(COLUMNS):
        raise ValueError(f"expected {len(COLUMNS)} comma-separated fields, found {len(fields)}")
    person = dict(zip(COLUMNS, fields))
    person["income"] = person["income"].removesuffix(".")  # As adult.test spells its labels.
    for column, value in person.items():
        if column in NUMERIC and not value.isdecimal():
            raise ValueError(f"{column} is {value!r}, expected a whole number")
        if column in KNOWN_VALUES and value not in KNOWN_VALUES[column]:
            raise ValueError(f"{column} is {value!r}, expected one of {KNOWN_VALUES[column]}")
        if not PLAIN_VALUE.fullmatch(value):
            raise ValueError(f"{column} is {value!r}, expected a published value or '?'")
    return {column: int(value) if column in NUMERIC else value for column, value in person.items()}


def read_table(path: Path) -> pd.DataFrame:
    """One file's records. A missing value stays `?`, a category of its own."""
    records = []
    for number, line in enumerate(read_text(path).splitlines(), start=1):
        if line.strip() and not line.startswith("|"):  # adult.test opens with such a comment.
            try:
                records.append(parse_line(line))
            except (ValueError, csv.Error) as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
    if not records:
        raise ValueError(f"{path} holds no records")
    return pd.DataFrame(records)


def encode(table: pd.DataFrame, training: pd.DataFrame) -> People:
    """Standardise numbers and one-hot encode categories, by the training set's statistics."""

    def tensor(columns: list[pd.Series]) -> Tensor:
        return torch.tensor(pd.concat(columns, axis=1).to_numpy("float32")).contiguous()

    features = []
    for column in COLUMNS:
        if column in ("fnlwgt", "income"):  # fnlwgt is a survey weight, not a trait.
            continue
        seen = training[column]
        if column in NUMERIC:
            features.append((table[column] - seen.mean()) / (seen.std(ddof=0) or 1.0))
        else:
            features += [table[column] == category for category in sorted(seen.unique())]
    groups = [table[column] == group for column in PROTECTED for group in PROTECTED[column]]
    return People(tensor(features), tensor([table["income"] == ">50K"])[:, 0], tensor(groups))


def load_adult(folder: str | Path) -> tuple[People, People]:
    """The training and the test set, from `adult.data` and `adult.test` in `folder`."""
    training = read_table(Path(folder) / "adult.data")
    test = read_table(Path(folder) / "adult.test")
    return encode(training, training), encode(test, training)
