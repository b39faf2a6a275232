"""Distances from the user's input to a metric in the order of the entities."""

import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from ifepanel._data.distances import resolve_distance
from ifepanel._data.matching import align_square
from ifepanel.distance import euclidean, graph, great_circle
from ifepanel.exceptions import DataWarning

NAMES = pd.Index(list("abcde"), name="town")
PLACES = pd.DataFrame({"x": [0.0, 3, 3, 9, 1], "y": [0.0, 0, 4, 2, 7]}, NAMES)
MATRIX = pd.DataFrame(cdist(PLACES, PLACES), NAMES, NAMES)
PANEL = PLACES.loc[NAMES.repeat(3)].set_index(pd.Index([1, 2, 3] * 5), append=True)
CHAIN = {"a": ["b"], "b": ["a", "c"], "c": ["b", "d"], "d": ["c"], "e": []}
ADJACENCY = pd.DataFrame(
    [[float(j in CHAIN[i]) for j in NAMES] for i in NAMES], NAMES, NAMES
)
FITTED = pd.Index(["d", "a", "e", "c"])


def dense(distance, entities=FITTED, **options):
    metric = resolve_distance(distance, entities, **{"labelled": True, **options})
    return metric.between(np.arange(metric.size))


def changed(frame, row, column, value):
    frame = frame.copy()
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    "distance",
    [
        MATRIX,
        MATRIX.iloc[::-1, [2, 0, 1, 4, 3]],
        changed(MATRIX, "b", "a", np.nan),
        MATRIX.astype("Float64"),
        euclidean(PLACES),
        euclidean(changed(PLACES, "b", "x", np.nan)),
        euclidean(PLACES.astype("Int64").iloc[::-1]),
        euclidean(PLACES.set_axis(pd.CategoricalIndex(NAMES))),
        euclidean(PANEL.sample(frac=1, random_state=0)),
        euclidean(PANEL.droplevel(1)),
        euclidean(changed(PANEL, ("b", 2), "x", 50)),
        euclidean(PANEL.reset_index(drop=True)),
        euclidean(["x", "y"]),
    ],
)
def test_every_form_is_matched_by_label(distance):
    np.testing.assert_allclose(
        dense(distance, column=PANEL.__getitem__), MATRIX.loc[FITTED, FITTED]
    )


def test_correlation_is_left_to_the_caller():
    assert resolve_distance("correlation", NAMES, labelled=True) is None


@pytest.mark.parametrize("bare", [MATRIX.to_numpy(), euclidean(PLACES.to_numpy())])
def test_bare_arrays_follow_the_positions_that_were_kept(bare):
    found = dense(bare, pd.Index([0, 2, 3]), labelled=False, n_supplied=5)
    np.testing.assert_allclose(found, MATRIX.iloc[[0, 2, 3], [0, 2, 3]])
    with pytest.raises(ValueError, match="covers 5 entities and the data hold 4"):
        dense(bare, pd.RangeIndex(4), labelled=False)
    with pytest.raises(ValueError, match="has no labels but the data do"):
        dense(bare)


def test_labels_are_not_taken_for_the_positions_of_unlabelled_data():
    shuffled = euclidean(PLACES.set_axis([4, 2, 0, 1, 3]))
    with pytest.raises(ValueError, match="has labels but the data do not"):
        dense(shuffled, pd.RangeIndex(5), labelled=False)


def test_great_circle_across_the_date_line():
    lat = pd.Series([0.0, 0, 0, 90], FITTED)
    degree = 6371.0088 * np.pi / 180
    for lon in [179.5, -179.5, -0.5, 12], [179.5, 180.5, 359.5, 12]:
        found = dense(great_circle(lat, pd.Series(lon, FITTED).iloc[::-1]))
        np.testing.assert_allclose(found[0], degree * np.array([0, 1, 180, 90]))


def test_graph_forms_agree_and_paths_cross_dropped_entities():
    libpysal = pytest.importorskip("libpysal")
    weights = libpysal.weights.W(CHAIN, id_order=list("cedab"), silence_warnings=True)
    weights.transform = "r"
    far = np.inf
    expected = [[0, 3, far, 1], [3, 0, far, 2], [far, far, 0, far], [1, 2, far, 0]]
    for adjacency in (
        CHAIN,
        ADJACENCY.iloc[::-1],
        ADJACENCY.to_dict(),
        pd.DataFrame({"from": list("acce"), "to": list("bbde")}),
        weights,
        libpysal.graph.Graph.from_W(weights),
    ):
        np.testing.assert_array_equal(dense(graph(adjacency)), expected)
    one_way = graph({"a": ["b"], "c": ["b", "d"], "e": []}, symmetrize=True)
    np.testing.assert_array_equal(dense(one_way), expected)
    bare = graph(sparse.csr_array(ADJACENCY.to_numpy()))
    found = dense(bare, pd.Index([3, 0, 4, 2]), labelled=False)
    np.testing.assert_array_equal(found, expected)


def test_a_distance_owns_its_data_and_pickles_plainly():
    places = PLACES.copy()
    made = [euclidean(places), great_circle(places["x"], places["y"]), graph(CHAIN)]
    before = [dense(distance) for distance in made]
    places.iloc[0, 0] = 80
    for distance, expected in zip(made, before, strict=True):
        stored = pickle.dumps(distance)
        words = {str(argument) for _, argument, _ in pickletools.genops(stored)}
        assert {w for w in words if "ifepanel" in w or "pandas" in w} == {
            "ifepanel.distance"
        }
        assert pickle.loads(stored) == distance != euclidean("x")
        np.testing.assert_array_equal(dense(pickle.loads(stored)), expected)


def test_row_numbers_are_not_taken_for_numbered_entities():
    entities = pd.Index([1, 2, 3, 4])
    with pytest.raises(ValueError, match="labelled by row and not by entity"):
        dense(euclidean(PANEL.reset_index(drop=True)), entities)
    with pytest.warns(DataWarning, match="may be row numbers"):
        dense(euclidean(PLACES.reset_index(drop=True)), entities)


def test_labels_of_another_type_are_named():
    matrix = pd.DataFrame(1 - np.eye(2), ["01", "02"], ["01", "02"])
    with pytest.raises(ValueError, match=r"for 1, 2\. It has '01', '02', which differ"):
        align_square(matrix, pd.Index([1, 2]), "distance", labelled=True)


def test_groups_at_distance_zero_are_not_an_adjacency_matrix():
    group = np.array([0, 0, 0, 0, 1])
    apart = pd.DataFrame(np.where(group[:, None] == group, 0, np.inf), NAMES, NAMES)
    np.testing.assert_array_equal(dense(apart, NAMES), apart)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: "corelation", "Did you mean 'correlation'"),
        (lambda: CHAIN, "distance cannot be a dict"),
        (lambda: PLACES, "columns 'x', 'y', so it is not a matrix"),
        (lambda: np.ones((2, 3)), r"square matrix; got a ndarray of shape \(2, 3\)"),
        (lambda: MATRIX.rename(index={"a": "A "}), "no entry for 'a'. It has 'A '"),
        (lambda: MATRIX.drop(columns="d"), "header of distance has no entry for 'd'"),
        (lambda: MATRIX.rename(index={"b": "a"}), "repeats the labels 'a'"),
        (lambda: changed(MATRIX, "a", "c", np.nan), r"NaN at \('a', 'c'\)"),
        (lambda: changed(MATRIX, "a", "c", -1), r"negative at \('a', 'c'\)"),
        (lambda: changed(MATRIX, "a", "c", 2), r"asymmetric at \('a', 'c'\)"),
        (lambda: MATRIX + 1, r"not zero on the diagonal at .* and 1 more"),
        (lambda: MATRIX.astype(str), "must hold numbers; it holds '0.0'"),
        (lambda: ADJACENCY, "Wrap it in ifepanel.distance.graph"),
        (lambda: euclidean(changed(PLACES, "c", "y", np.nan)), "coordinates for 'c'"),
        (lambda: euclidean(changed(PANEL, ("c", 2), "y", 1)), "'c' change over time"),
        (lambda: euclidean("x"), "holds no table"),
        (lambda: euclidean([PLACES["x"], PLACES["y"]]), "pd.concat"),
        (lambda: euclidean(3.0), "one row for each entity"),
        (lambda: euclidean(PLACES.reset_index()), "coords must hold numbers"),
        (lambda: great_circle(PLACES["x"] + 90, PLACES["y"]), "lat and lon swapped"),
        (lambda: great_circle(PLACES["x"], PLACES["y"] * 99), "Longitudes lie"),
        (lambda: great_circle("x", PLACES["y"]), "two column names, or two Series"),
        (lambda: great_circle(PLACES["x"], np.ones(5)), "Only one of lat and lon"),
        (lambda: great_circle(PLACES["x"][1:], PLACES["y"][:4]), "different labels"),
        (lambda: graph({"a": ["b"], "b": []}), r"links \('a', 'b'\) run one way"),
        (lambda: graph({"a": "b"}), "list of neighbours for 'a'"),
        (lambda: graph(-ADJACENCY), r"negative at \('a', 'b'\)"),
        (lambda: graph(pd.DataFrame({"i": ["a"], "j": [None]})), "missing end"),
        (lambda: graph(ADJACENCY.iloc[1:]), "must be a square matrix, a DataFrame"),
        (lambda: graph({"a": [], "c": []}), "no entry for 'd', 'e'. Its labels are"),
    ],
)
def test_errors(make, message):
    with pytest.raises(ValueError, match=message):
        dense(make())
