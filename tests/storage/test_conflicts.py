import pytest

from rig.trees import DIRECTORY, MemoryTree, create, store
from roamfs.storage.conflicts import copy_name
from roamfs.storage.records import Remove

STAMP = b".conflict-bob-19700101-000000"


def test_a_late_write_is_kept_beside_the_first_and_its_successors_follow_it():
    tree = MemoryTree()
    file = tree.apply(create(b"a.txt"))
    first, late = tree.apply(store(file)), store(file)
    conflict = tree.decide(late)
    assert (conflict.kind, conflict.path, conflict.copy) == ("write", b"a.txt", b"a" + STAMP + b".txt")
    later = store(file, late.version)
    assert tree.decide(later) is None
    assert sorted(node.version for node in tree.nodes.values() if node.is_file) == [first.version, later.version]


def test_what_was_made_in_a_removed_directory_is_kept_in_the_root():
    tree = MemoryTree()
    directory = tree.apply(create(b"d", DIRECTORY))
    tree.apply(Remove(2, directory.node, directory.place, 0))
    assert tree.decide(create(b"f", parent=directory.node)).copy == b"f" + STAMP
    assert tree.paths() == [b"f" + STAMP]


def test_copies_made_in_one_second_get_different_names():
    tree = MemoryTree()
    for _ in range(3):
        tree.decide(create(b"f"))
    assert tree.paths() == [b"f", b"f" + STAMP, b"f" + STAMP[:-1] + b"1"]


def test_a_late_remove_is_reported_and_a_repeated_one_is_not():
    tree = MemoryTree()
    file = tree.apply(create(b"f"))
    version = tree.apply(store(file)).version
    assert tree.decide(Remove(3, file.node, file.place, 0)).kind == "remove"
    assert tree.paths() == [b"f"]
    assert [tree.decide(Remove(3, file.node, file.place, version)) for _ in range(2)] == [None, None]


@pytest.mark.parametrize("name", ["é" * 127, "x" * 251 + ".txt", "a." + "e" * 253, ".bashrc"])
def test_a_copy_has_a_name_that_fits_and_is_still_text(name):
    copy = copy_name(name.encode(), "bob", 0)
    assert len(copy) <= 255
    assert STAMP.decode() in copy.decode()
