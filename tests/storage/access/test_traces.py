import pytest
from hypothesis import given
from hypothesis import strategies as st

from rig.saving import WAYS
from roamfs.storage.access.traces import HEADER, Step, line_of, read_trace, write_trace
from roamfs.storage.errors import Invalid

STEPS = [
    Step("list", b"", None, 0, (7,)),
    Step("read", b"caf\xc3\xa9 au lait/\xff\n#", 5, 0.25, (8, 7)),
    Step("rename", b"a", None, 1.5, (7,), b"b/c"),
]


@pytest.mark.parametrize("way", WAYS)
def test_a_trace_reads_the_same_however_it_was_saved(tmp_path, way):
    (tmp_path / "t").write_bytes(WAYS[way](HEADER + "".join(map(line_of, STEPS))))
    assert read_trace(tmp_path / "t") == STEPS


@pytest.mark.parametrize(
    ("line", "saying"),
    [
        ("0,5 1 read 3 a", "not a pause"),
        ("nan 1 read 3 a", "not a pause"),
        ("0 me read 3 a", "not a program"),
        ("0 1 open 3 a", "not a call"),
        ("0 1 read 3K a", "not a size"),
        ("0 1 read - a", "takes a size"),
        ("0 1 read 3 my file", "%20 for a space"),
        ("0 1 rename 3 a", "a new path"),
        ("0 1 write 3 ../a", "not a path"),
        ("0 1 remove - .", "root"),
    ],
)
def test_a_mistake_names_its_line(tmp_path, line, saying):
    (tmp_path / "t").write_text(f"{HEADER}\n{line}\n")
    with pytest.raises(Invalid, match=f"line 4: .*{saying}"):
        read_trace(tmp_path / "t")


def test_a_later_version_is_refused_by_name(tmp_path):
    (tmp_path / "t").write_text("roamfs trace 2\n")
    with pytest.raises(Invalid, match="version 1 only"):
        read_trace(tmp_path / "t")


@given(st.integers(0, 160), st.binary(max_size=4))
def test_a_damaged_trace_is_refused_or_can_be_written_again(tmp_path_factory, at, damage):
    path, text = tmp_path_factory.getbasetemp() / "damaged", (HEADER[:15] + "".join(map(line_of, STEPS))).encode()
    path.write_bytes(text[:at] + damage + text[at + 1 :])
    try:
        steps = read_trace(path)
    except Invalid as error:
        assert str(path) in str(error)
    else:
        write_trace(path, steps)
        assert [step._replace(pause_s=0) for step in read_trace(path)] == [step._replace(pause_s=0) for step in steps]
