import pytest

from roamfs.storage.access import byte_ranges, probability_graph
from roamfs.storage.access.probability_graph import ProbabilityGraph
from roamfs.storage.errors import Damaged


def run(graph, names, day=0):
    recent = ()
    for name in names:
        recent = graph.learn(recent, (1, str(name).encode()), day)


def after(graph, name):
    return "".join(place[1].decode() for place, _ in graph.predict([(1, name.encode())]))


@pytest.mark.parametrize(("least_chance", "guessed"), [(0.8, ""), (0.7, "bd"), (0.25, "bcdf")])
def test_a_chain_is_followed_while_the_product_of_its_chances_is_enough(least_chance, guessed):
    graph = ProbabilityGraph(1, least_chance)
    for names in ("abd", "abd", "abd", "acf"):
        run(graph, names)
    assert after(graph, "a") == guessed


@pytest.mark.parametrize(("lookahead", "guessed"), [(1, ""), (2, "z")])
def test_a_longer_lookahead_sees_past_what_varies(lookahead, guessed):
    graph = ProbabilityGraph(lookahead, 0.5)
    for between in "bcd":
        run(graph, f"a{between}z")
    assert after(graph, "a") == guessed


def test_a_new_habit_displaces_an_old_one_however_old():
    graph = ProbabilityGraph(1, 0.5)
    for names in 1000 * ["ab"] + 6 * ["ac"]:
        run(graph, names)
    assert after(graph, "a") == "c"


def test_a_sweep_over_many_files_is_bounded_and_forgets_no_habit(monkeypatch):
    monkeypatch.setattr(probability_graph, "MOST_FILES", 50)
    graph = ProbabilityGraph(2, 0.5)
    for names in ("abc", "abc", range(1000)):
        run(graph, names)
    assert (len(graph), after(graph, "a")) == (53, "bc")


def test_it_is_stored_with_what_was_read_and_forgets_what_is_months_old():
    graph, loaded = ProbabilityGraph(1, 0.5), ProbabilityGraph(1, 0.5)
    run(graph, "xy", day=0)
    run(graph, "ab", day=100)
    graph.note_read((1, b"b"), ((0, 10), (50, 60)))
    graph.note_read((1, b"b"), ((10, 20),))
    assert loaded.load(graph.encode(0.75), 120) == 0.75
    assert (list(loaded.predict([(1, b"a")])), len(loaded)) == ([((1, b"b"), ((0, 20), (50, 60)))], 2)


def test_any_damage_to_the_stored_form_is_noticed_or_harmless():
    graph, noticed = ProbabilityGraph(2, 0.5), 0
    run(graph, "abcabd")
    data = graph.encode(0.5)
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :]):
            try:
                (loaded := ProbabilityGraph(2, 0.5)).load(damaged, 0)
                run(loaded, "abc")
                list(loaded.predict([(1, b"a")]))
            except Damaged:
                noticed += 1
    assert noticed > len(data)


def test_spans_join_and_stay_few():
    found = ()
    for start in range(0, 1000, 10):
        found = byte_ranges.joined(found, start, start + 5)
    assert len(found) == byte_ranges.MOST_SPANS
    assert byte_ranges.joined(found, 3, 200) == ((0, 200),)
