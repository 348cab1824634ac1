import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
import torch

from scmc_models.shared.features import (
    KNOTS,
    MAX_CURVES,
    MAX_LABELS,
    MAX_LABELS_PER_CELL,
    encode_features,
)
from scmc_torch.errors import InputError


def table(frame):
    """The encoded features as a dense frame, with a column for each slot."""
    encoded = encode_features(pd.DataFrame(frame))
    dense = torch.zeros(len(encoded.slots), len(encoded.names))
    dense.scatter_add_(1, encoded.slots.long(), encoded.weights)
    return pd.DataFrame(dense.numpy(), columns=encoded.names)


def test_a_label_fills_one_slot_and_a_gap_none():
    found = table({"job": ["cook", "vet", None, " vet ", ""] * 3})
    assert list(found.columns) == ["job=vet", "job=cook"]
    assert found.values[:5].tolist() == [[0, 1], [1, 0], [0, 0], [1, 0], [0, 0]]


@pytest.mark.parametrize(
    "cells",
    [
        ["Action|Comedy", "Drama", "Comedy| Action|Action", np.nan],
        [["Action", "Comedy"], ["Drama"], ("Comedy", "Action", None), []],
        [{"Action", "Comedy"}, "Drama", np.array(["Comedy", "Action"]), None],
        pd.Categorical(["Action|Comedy", "Drama", "Action|Comedy", None]).tolist(),
    ],
)
def test_several_labels_share_a_unit_vector(cells):
    found = table({"genres": pd.Series(cells * 3, dtype=object)})
    assert list(found.columns) == ["genres=Action", "genres=Comedy", "genres=Drama"]
    half = 0.5**0.5
    expected = [[half, half, 0], [0, 0, 1], [half, half, 0], [0, 0, 0]]
    np.testing.assert_allclose(found.values[:4], expected, atol=1e-6)


def test_numbers_are_interpolated_by_rank():
    found = table({"age": [*range(11), np.nan, np.inf]})
    assert list(found.columns) == [f"age~{knot}" for knot in range(0, 11, 2)]
    np.testing.assert_allclose(found.values[:11] @ np.arange(0, 11, 2), range(11), atol=1e-5)
    np.testing.assert_allclose(found.values.sum(1), [1] * 11 + [0, 0], atol=1e-6)


STEPS = np.arange(40)
DAYS = pd.Timestamp("1990-01-01") + pd.to_timedelta(STEPS**2, unit="D")


@pytest.mark.parametrize(
    "column",
    [
        np.exp(STEPS * 17.0),
        STEPS * 1e-30 - 1e-29,
        pd.array(STEPS, dtype="Int64"),
        pd.array(STEPS, dtype="float64[pyarrow]"),
        STEPS.astype(str),
        [decimal.Decimal(int(step)) for step in STEPS],
        DAYS,
        DAYS.tz_localize("UTC"),
        DAYS.to_period("D"),
        DAYS.strftime("%Y-%m-%d"),
        DAYS - DAYS[0],
        [datetime.date(1500 + int(step), 1, 1) for step in STEPS],
        [f"{1500 + 10 * step}-01-01" for step in STEPS],
    ],
)
def test_only_the_order_of_numbers_and_times_matters(column):
    np.testing.assert_array_equal(table({"x": column}).values, table({"x": STEPS}).values)


@pytest.mark.parametrize("bad", ["2021-02-31", "1500-02-31", "2021-01-05 25:00", "unknown"])
def test_an_impossible_date_is_a_gap(bad):
    found = table({"x": [*DAYS.strftime("%Y-%m-%d"), bad]})
    np.testing.assert_allclose(found.values.sum(1), [1] * len(DAYS) + [0], atol=1e-6)


def test_a_stray_word_among_numbers_is_a_gap():
    found = table({"year": [*map(str, range(1950, 1990)), "unknown"]})
    assert found.shape == (41, KNOTS)
    assert not found.iloc[-1].any()


@pytest.mark.parametrize(
    ("column", "names"),
    [
        ([True, False] * 5, ["x=False", "x=True"]),
        (pd.array([True, False, None] * 5, dtype="boolean"), ["x=False", "x=True"]),
        ([0.5, 2, np.nan] * 5, ["x=0.5", "x=2"]),
        (pd.Categorical([*range(8)] * 3, categories=range(9)), [f"x={k}" for k in range(8)]),
        ([1, "a"] * 5, ["x=1", "x=a"]),
    ],
)
def test_flags_codes_and_mixtures_are_labels(column, names):
    assert list(table({"x": column}).columns) == names


def test_columns_that_say_nothing_get_no_slots():
    titles = [f"Film {k}" for k in range(97)] + ["Hamlet"] * 3
    frame = pd.DataFrame({"title": titles, "constant": 1.5, "empty": np.nan, "lists": [[]] * 100})
    for useless in (frame, frame[[]]):
        encoded = encode_features(useless)
        assert encoded.names == []
        assert encoded.slots.shape == encoded.weights.shape == (100, 0)


def test_a_flood_of_tags_is_bounded():
    tags = [f"tag{k // 3}" for k in range(6 * MAX_LABELS)]
    encoded = encode_features(pd.DataFrame({"tags": [*tags, "|".join(tags)]}))
    assert len(encoded.names) == MAX_LABELS
    assert encoded.slots.shape[1] == MAX_LABELS_PER_CELL


def test_a_wide_table_of_numbers_gets_one_slot_a_column():
    values = np.random.default_rng(0).normal(size=(50, MAX_CURVES + 1))
    found = table(values).values
    np.testing.assert_array_equal(found.argsort(0), values.argsort(0))
    np.testing.assert_allclose(found.mean(0), 0, atol=1e-6)


def test_the_index_and_repeated_column_names_do_not_matter():
    frame = pd.DataFrame({"a": STEPS, "b": ["x", "y"] * 20})
    odd = frame.set_axis(STEPS[::-1] // 2).set_axis([0, 0], axis=1)
    np.testing.assert_array_equal(table(odd).values, table(frame).values)


def test_a_column_of_float_vectors_is_a_table_of_numbers():
    values = np.random.default_rng(0).normal(size=(20, 3))
    expected = table(np.vstack([values, np.full(3, np.nan)])).values
    for cells in (list(values), values.tolist()):
        np.testing.assert_array_equal(table({"vector": [*cells, None]}).values, expected)


@pytest.mark.parametrize("cells", [[b"\xff", b"a"], [10**400, 1], [[0.5], ["Drama"]]])
def test_a_column_that_cannot_be_encoded_is_named(cells):
    with pytest.raises(InputError, match="the feature 'odd' cannot be encoded"):
        encode_features(pd.DataFrame({"odd": pd.Series(cells, dtype=object)}))
