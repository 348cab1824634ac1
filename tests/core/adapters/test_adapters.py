import copy

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from scmc_torch import (
    InputError,
    ModelError,
    ModelFileError,
    Ratings,
    ScmcWarning,
    conformalize,
    load,
)
from scmc_torch.adapters import (
    FromFeatures,
    FromFields,
    FromFrame,
    FromIds,
    FromLogits,
    FromRows,
    FromUnitInterval,
)
from scmc_torch.completer import predict_entries
from scmc_trainers import fit, train

N_USERS, N_ITEMS = SHAPE = 50, 30
ROWS, COLS = torch.from_numpy(np.indices(SHAPE)).flatten(1)
KINDS = np.arange(N_ITEMS) % 3
STARS = (1 + KINDS + 2 * (np.arange(N_USERS)[:, None] % 2)).astype(float)


@pytest.fixture(scope="module")
def ratings():
    observed = np.random.default_rng(0).random(SHAPE) < 0.6
    user_ids = [f"u{N_USERS - row}" for row in range(N_USERS)]
    item_ids = 100 + 7 * np.arange(N_ITEMS)
    return Ratings.from_dense(
        np.where(observed, STARS, np.nan),
        user_ids=user_ids,
        item_ids=item_ids,
        user_features=pd.DataFrame({"age": range(N_USERS)}, index=user_ids),
        item_features=pd.DataFrame({"kind": np.array(list("abc"))[KINDS]}, index=item_ids),
    )


class Fields(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(N_USERS + N_ITEMS + 3, 1)
        self.register_buffer("offsets", torch.tensor([0, N_USERS, N_USERS + N_ITEMS]))
        nn.init.zeros_(self.table.weight)

    def forward(self, fields):
        return self.table(fields + self.offsets).squeeze().sum(1).sigmoid()


class Features(Fields):
    def predict(self, features):
        keys = "who", "item_id", "item.kind"
        return self(torch.column_stack([features[key] for key in keys]))


class Classes(nn.Module):
    def __init__(self):
        super().__init__()
        self.users = nn.Parameter(torch.zeros(N_USERS, 5))
        self.items = nn.Parameter(torch.zeros(N_ITEMS, 5))

    def forward(self, rows, cols):
        return 5 * (self.users[rows] + self.items[cols]).squeeze()


class Rows(nn.Module):
    def __init__(self):
        super().__init__()
        self.users = nn.Parameter(torch.zeros(N_USERS, 1))
        self.items = nn.Parameter(torch.zeros(N_ITEMS))

    def forward(self, users):
        return (self.users[users] + self.items).squeeze()


class Autoencoder(Rows):
    def forward(self, ratings):
        mean = ratings.sum(1, keepdim=True) / (ratings > 0).sum(1, keepdim=True).clamp(min=1)
        return mean + self.items, "a code"


ADAPTED = {
    "fields": lambda _: FromUnitInterval(FromFields(Fields(), item_fields=KINDS), (1, 5)),
    "features": lambda _: FromUnitInterval(
        FromFeatures(Features().predict, "who", item_features={"item.kind": KINDS}), (1, 5)
    ),
    "logits": lambda _: FromLogits(Classes(), [1, 2, 3, 4, 5]),
    "rows": lambda _: FromRows(Rows(), users_at_once=16),
    "autoencoder": lambda ratings: FromRows(Autoencoder(), ratings),
}


@pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")
@pytest.mark.parametrize("name", ADAPTED)
def test_an_adapted_module_is_trained_saved_and_moved(name, ratings, second_device, tmp_path):
    options = {"max_epochs": 12, "batch_size": 128, "learning_rate": 0.05, "weight_decay": 0}
    settings = {"seed": 0, "progress": False, "device": "cpu", "options": options}
    predictor = fit(ratings, ADAPTED[name](ratings), group_size=2, **settings)
    predictions = predict_entries(predictor.model, ROWS, COLS)
    assert np.abs(predictions.view(SHAPE).numpy() - STARS).mean() < 0.3  # the mean's is 1.1
    predictor.save(tmp_path / "model.scmc")
    loaded = load(tmp_path / "model.scmc", ADAPTED[name](ratings), second_device).model
    for model in (loaded, copy.deepcopy(predictor.model)):
        torch.testing.assert_close(predict_entries(model, ROWS, COLS), predictions)
        torch.testing.assert_close(predict_entries(model, ROWS[:1], COLS[:1]), predictions[:1])


def test_a_classifier_is_trained_on_its_probabilities():
    # Squared error alone is content with any distribution whose mean is 3.
    ones_and_fives = Ratings.from_dense(1 + 4.0 * (np.random.default_rng(0).random(SHAPE) < 0.5))
    model = train(ones_and_fives, FromLogits(Classes(), range(1, 6)), seed=0, progress=False)
    assert model.levels.tolist() == [1, 2, 3, 4, 5]
    assert model.predict_probabilities(ROWS, COLS)[:, 1:4].sum(1).mean() < 0.25  # 0.6 at first


def test_a_row_model_sees_each_distinct_user_once():
    asked = []

    def scores(users):
        asked.append(users.tolist())
        return 10 * users[:, None] + torch.arange(4)

    rows, cols = torch.tensor([[7, 2, 7, 5, 2, 7], [0, 1, 3, 2, 0, 0]])
    assert FromRows(scores, users_at_once=2)(rows, cols).tolist() == [70, 21, 73, 52, 20, 70]
    assert asked == [[2, 5], [7]]


def test_an_autoencoder_gets_the_training_ratings_alone(ratings):
    model = FromRows(lambda dense: dense, ratings, users_at_once=7)
    part = ratings.subset(ratings.rows % 3 > 0)
    model.prepare(part)
    expected = torch.zeros(SHAPE).index_put((part.rows, part.cols), part.values.float())
    assert torch.equal(model(ROWS, COLS).view(SHAPE), expected)


@pytest.mark.parametrize("one_at_a_time", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_function_gets_raw_ids_with_the_user_first(one_at_a_time, transposed, ratings):
    def one(user, item):
        return int(user.removeprefix("u")) + item / 1000

    function = one if one_at_a_time else np.vectorize(one)
    model = FromIds(function, ratings.T if transposed else ratings, one_at_a_time=one_at_a_time)
    entries = torch.tensor([0, 49]), torch.tensor([2, 0])
    assert predict_entries(model, *entries[:: -1 if transposed else 1]).tolist() == [50.114, 1.1]


def test_a_model_that_knows_none_of_the_ids_is_pointed_out(ratings):
    model = FromIds(lambda user, item: 3.5, ratings, one_at_a_time=True)
    with pytest.warns(ScmcWarning, match="predicts 3.5 for every entry.*'u50'"):
        predict_entries(model, ROWS, COLS)


def test_a_frame_has_ids_features_and_fixed_categories(ratings):
    entries = torch.tensor([3, 0]), torch.tensor([1, 1])
    frame = FromFrame(len, ratings, item="film", categorical=True).frame(*entries)
    expected = {"user": ["u47", "u50"], "age": [3, 0], "film": [107, 107], "kind": ["b", "b"]}
    assert frame.to_dict("list") == expected
    assert list(frame["kind"].cat.categories) == ["a", "b", "c"]
    assert len(frame["user"].cat.categories) == N_USERS


def test_an_estimator_gets_the_columns_that_it_was_trained_on(ratings, second_device):
    class Estimator:
        feature_names_in_ = np.array(["item", "age"])

        def predict(self, frame):
            return frame.to_numpy() @ [1, 1000]

    entries = torch.tensor([[3, 0], [1, 2]]).to(second_device)
    assert predict_entries(FromFrame(Estimator(), ratings), *entries).tolist() == [3107, 114]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda _: FromFields(Fields), "expected a module"),
        (lambda _: FromLogits(Classes(), [1, 2, 4]), "evenly spaced"),
        (lambda _: FromLogits(Classes(), range(129)), "2 to 128"),
        (lambda _: FromLogits(Classes(), None), "levels"),
        (lambda _: FromLogits(Classes(), [1, 2])(ROWS[:3], COLS[:3]), r"\[3, 2\].*\[3, 5\]"),
        (lambda _: FromUnitInterval(len, None), "scale"),
        (lambda _: FromUnitInterval(len, (5, 1)), "scale"),
        (lambda _: FromRows(lambda users: users)(ROWS, COLS), r"\[50, n_items\]"),
        (lambda _: FromFeatures(len, user_features={"item_id": [1]}), "two features.*item_id"),
        (lambda _: FromFeatures(len, user_features={"name": ["al"]}), "'name'.*numbers"),
        (lambda ratings: FromIds(len, ratings.to_frame()), "expected Ratings"),
        (lambda ratings: FromFrame(len, ratings, user="age"), "two columns.*age"),
        (lambda ratings: FromFrame(len, ratings, columns=["year"]), "unknown column 'year'"),
    ],
)
def test_mistakes_are_named(mistake, message, ratings):
    with pytest.raises((InputError, ModelError), match=message):
        mistake(ratings)


ENTRIES = torch.tensor([2, 0]), torch.tensor([1, 3])


def test_fields_and_features_arrive_in_their_documented_order():
    seen = []

    def model(inputs):
        seen.append(inputs)
        return torch.zeros(2)

    users, items = [[10, 11], [20, 21], [30, 31]], [100, 200, 300, 400]
    FromFields(model, users, items)(*ENTRIES)
    assert seen[0].tolist() == [[2, 1, 30, 31, 200], [0, 3, 10, 11, 400]]
    FromFeatures(model, "u", "i", user_features={"a": users}, item_features={"b": items})(*ENTRIES)
    expected = {"u": [2, 0], "a": [[30, 31], [10, 11]], "i": [1, 3], "b": [200, 400]}
    assert {key: value.tolist() for key, value in seen[1].items()} == expected


def test_outputs_become_ratings_by_their_formulas():
    shares = FromUnitInterval(lambda rows, cols: (rows + cols) / 4 - 0.5 * rows, (-10, 10))
    assert shares(*ENTRIES).tolist() == [-15, 5]
    logits = FromLogits(lambda rows, cols: torch.tensor([[1.0, 1, 2], [6, 1, 1]]).log(), [2, 4, 6])
    chances = logits.predict_probabilities(*ENTRIES).flatten()
    assert chances.tolist() == pytest.approx([0.25, 0.25, 0.5, 0.75, 0.125, 0.125])
    assert logits(*ENTRIES).tolist() == pytest.approx([4.5, 2.75])


class Hooked(nn.Module):
    """Each user's mean, from fields. Its hooks take fields, or else rows and columns."""

    def __init__(self, means):
        super().__init__()
        self.means = nn.Parameter(means)

    def predict(self, fields):
        return self.means[fields[:, 0]]

    def at(self, rows, cols):
        return self.means[rows]

    def predict_spread(self, fields):
        return fields[:, 1] / 10

    def predict_quantiles(self, rows, cols):
        return self.means[rows, None] + torch.tensor([-0.25, 0.5])

    def predict_factors(self):
        return self.means[:, None], torch.ones(N_ITEMS, 1)

    def fold_in(self, ratings, rows, cols):
        means = nn.functional.pad(self.means.detach(), (0, ratings.shape[0] - len(self.means)))
        means[rows] = (
            ratings.rows.bincount(ratings.values)[rows] / ratings.user_counts[rows]
        ).float()
        return Hooked(means)


def test_hooks_pass_through_nested_adapters_in_the_ratings_units():
    model = FromUnitInterval(FromFields(Hooked(torch.tensor([0.25, 0, 0.5])).predict), (1, 5))
    assert model.predict_spread(*ENTRIES).tolist() == pytest.approx([0.4, 1.2])
    assert model.predict_quantiles(*ENTRIES).tolist() == [[2, 5], [1, 4]]
    left, right = model.predict_factors()
    assert (left @ right.T)[:, 0].tolist() == [2, 1, 3]
    assert not hasattr(model, "predict_probabilities")
    assert not hasattr(FromUnitInterval(FromFields(Fields()), (1, 5)), "fold_in")
    classifier = FromLogits(Hooked(torch.zeros(3)).at, [1, 2])
    assert (hasattr(classifier, "fold_in"), hasattr(classifier, "predict_spread")) == (True, False)


NEWCOMER = {"user": "new", "item": [100, 107], "rating": [5, 4]}


def calibrated(model, ratings):
    held = torch.arange(len(ratings)) % 4 == 0
    model = model(ratings.subset(~held))
    return conformalize(model, ratings.subset(~held), ratings.subset(held), group_size=2, seed=0)


class Estimator:
    """Each user's mean, outside torch."""

    def __init__(self, ratings):
        self.means = ratings.to_frame().groupby("user").rating.mean()

    def predict(self, frame):
        return self.means[frame["user"]].to_numpy()

    def of_ids(self, users, items):
        return self.means[users].to_numpy()

    def fold_in(self, ratings, rows, cols):
        return Estimator(ratings)


def own_mean(dense):
    return (dense.sum(1) / (dense > 0).sum(1))[:, None].expand_as(dense)


SHARES = torch.tensor(STARS.mean(1) - 1).float() / 4
UPDATABLE = {
    "fields": lambda _: FromUnitInterval(FromFields(Hooked(SHARES.clone()).predict), (1, 5)),
    "autoencoder": lambda train: FromRows(own_mean, train),
    "frame": lambda train: FromFrame(Estimator(train), train),
    "ids": lambda train: FromIds(Estimator(train).of_ids, train),
}


@pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")
@pytest.mark.parametrize("name", UPDATABLE)
def test_an_update_reaches_the_model_inside(name, ratings):
    predictor = calibrated(UPDATABLE[name], ratings)
    before = predict_entries(predictor.model, ROWS, COLS)
    updated = predictor.update(Ratings.from_frame(NEWCOMER))
    assert predict_entries(updated.model, torch.tensor([N_USERS]), torch.tensor([5])) == 4.5
    for each in (predictor, updated):
        assert torch.equal(predict_entries(each.model, ROWS, COLS), before)


def test_an_update_says_when_a_newcomer_has_no_fields(ratings):
    model = FromFields(Hooked(SHARES).predict, user_fields=range(N_USERS))
    grown = ratings.aligned_to([*ratings.user_ids, "new"], ratings.item_ids)[0]
    with pytest.raises(ModelError, match="features of 50 users, but there are now 51"):
        model.fold_in(grown, torch.tensor([0]), torch.tensor([0]))


@pytest.mark.filterwarnings("ignore::scmc_torch.ScmcWarning")
def test_a_method_is_saved_with_its_modules_weights(ratings, tmp_path):
    predictor = calibrated(lambda _: Hooked(1 + 4 * SHARES).at, ratings)
    predictor.save(tmp_path / "model.scmc")
    fresh = Hooked(torch.zeros(N_USERS))
    loaded = load(tmp_path / "model.scmc", fresh.at)
    assert torch.equal(fresh.means, 1 + 4 * SHARES)
    assert loaded.recommend(["u1", "u2"]).equals(predictor.recommend(["u1", "u2"]))
    with pytest.raises(ModelFileError, match=r"the method 'Hooked\.at'"):
        load(tmp_path / "model.scmc", fresh)
