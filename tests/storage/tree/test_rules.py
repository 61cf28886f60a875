"""The rules that a kernel would have checked first, and that a peer might not."""

import errno
import stat

import pytest

from rig.data import fails_with
from rig.trees import DIRECTORY, MemoryTree, create, new_id, store
from roamfs.storage import limits
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.records import Exchange, Link, Remove, Rename, SetAttr


@pytest.mark.parametrize("name", [b"", b".", b"..", b"a/b", b"a\0"])
def test_bad_names_are_refused(name):
    with fails_with(errno.EINVAL):
        MemoryTree().apply(create(name))


def test_a_directory_cannot_move_into_itself_by_rename_or_exchange():
    tree = MemoryTree()
    outer = tree.apply(create(b"outer", DIRECTORY))
    inner = tree.apply(create(b"inner", DIRECTORY, outer.node))
    with fails_with(errno.EINVAL):
        tree.apply(Rename(2, outer.node, outer.place, (inner.node, b"x")))
    with fails_with(errno.EINVAL):
        tree.apply(Exchange(2, inner.node, inner.place, outer.node, outer.place))
    assert tree.paths() == [b"outer", b"outer/inner"]


def test_a_record_that_expects_an_older_version_is_stale():
    tree = MemoryTree()
    file, other = tree.apply(create(b"f")), tree.apply(create(b"g"))
    tree.apply(store(file))
    late = (
        store(file),
        Remove(3, file.node, file.place, 0),
        Rename(3, other.node, other.place, file.place, file.node, 0),
    )
    for record in late:
        with fails_with(errno.ESTALE):
            tree.apply(record)


def test_a_file_with_no_content_yet_shows_what_it_was_renamed_over():
    tree = MemoryTree()
    old, new = tree.apply(create(b"doc")), tree.apply(create(b"tmp"))
    stored = tree.apply(store(old))
    tree.apply(Rename(3, new.node, new.place, old.place, old.node, stored.version))
    assert (tree.node(new.node).content, tree.node(new.node).version) == (stored.content, 0)


def test_a_setgid_directory_hands_on_its_group():
    tree = MemoryTree()
    tree.apply(SetAttr(1, ROOT, mode=0o2775, gid=44))
    made = tree.node(tree.apply(create(b"d", DIRECTORY)).node)
    assert (made.gid, made.mode & stat.S_ISGID, tree.node(ROOT).nlink) == (44, stat.S_ISGID, 3)


def test_links_are_bounded_and_never_to_a_directory():
    tree = MemoryTree()
    with fails_with(errno.EPERM):
        tree.apply(Link(1, ROOT, (ROOT, b"again")))
    with fails_with(errno.ENOENT):
        tree.apply(Link(1, new_id(), (ROOT, b"nothing")))
    file = tree.apply(create(b"f"))
    for number in range(1, limits.LINKS_PER_FILE):
        tree.apply(Link(1, file.node, (ROOT, b"%d" % number)))
    with fails_with(errno.EMLINK):
        tree.apply(Link(1, file.node, (ROOT, b"one more")))
