"""Reading and editing `.roamfsignore` files."""

import random
import subprocess

import pytest

from rig.saving import WAYS
from roamfs.storage.local import editing
from roamfs.storage.local.patterns import Rules, parse
from roamfs.storage.local.suggestion import folder_to_ignore

PATTERNS = "a b/ /a /b/ a/b a/* a/** a/**/ **/b **/a/b a/**/b * */ /* ** *.c ?.c [ab] b/*/a /**/a */b".split()  # noqa: SIM905


def is_ignored(texts, path, *, is_dir):
    *parents, name = path.split("/")
    rules = Rules().with_file(texts[""].encode())
    for depth, parent in enumerate(parents, 1):
        rules = rules.inside(parent.encode()).with_file(texts.get("/".join(parents[:depth]), "").encode())
    return rules.matches(name.encode(), is_dir=is_dir)


def test_random_patterns_match_what_git_s_do(tmp_path):
    rng = random.Random(0)
    subprocess.run(["git", "init", "-q", tmp_path], check=True)
    directories = ["a", "b", "a/a", "a/b", "b/a", "b/b", "a/a/b", "b/b/a"]
    files = ["x.c", "a/x.c", "a/b/a", "b/a/b", "a/a/b/x.c", "b/b/a/b"]
    ours = set()
    asked = []
    for case in range(100):
        texts = {at: "\n".join(rng.choice(["", "", "!"]) + one for one in rng.sample(PATTERNS, 2)) for at in ("", "a")}
        for path in directories:
            (tmp_path / str(case) / path).mkdir(parents=True)
        for at, text in texts.items():
            (tmp_path / str(case) / at / ".gitignore").write_text(text)
        for path in directories + files:
            asked.append(f"{case}/{path}")
            if is_ignored(texts, path, is_dir=path in directories):
                ours.add(asked[-1])
    command = ["git", "-c", "core.excludesFile=", "check-ignore", "--stdin"]
    done = subprocess.run(command, cwd=tmp_path, input="\n".join(asked), capture_output=True, text=True, check=True)
    assert ours == set(done.stdout.split())


def test_only_bytecode_is_matched_by_default_and_the_file_itself_never():
    assert Rules().matches(b"__pycache__", is_dir=True)
    assert not Rules().matches(b"__pycache__", is_dir=False)
    assert not Rules().with_file(b"!__pycache__/").matches(b"__pycache__", is_dir=True)
    assert not Rules().with_file(b"*").matches(b".roamfsignore", is_dir=False)


@pytest.mark.parametrize("way", WAYS)
def test_it_reads_and_edits_the_same_however_it_was_saved(way):
    data = WAYS[way]("# ours\n.venv/\ncafé\n")
    assert parse(data)[:2] == ((".venv/", "café"), ())
    assert parse(editing.with_lines(data, ["/x"])).lines == (".venv/", "café", "/x")
    assert parse(editing.without_lines(data, ["café"])).lines == (".venv/",)


def test_a_bad_line_is_named_and_the_others_count():
    file = parse(b"a\n!\n[z-a]\nx[\n" + b"*a" * 9 + b"\ncaf\xe9\nb\n" + b"c" * 70_000)
    assert file.lines == ("a", "caf\udce9", "b")
    assert [problem.split(" is ")[0] for problem in file.problems[1:]] == [f"line {n}" for n in range(2, 7)]


@pytest.mark.parametrize("name", [b"a b ", b"#a", b"!a", b"*", b"[a]?", b"a\\", b"\xff", b" a"])
def test_the_pattern_for_a_name_matches_just_that(name):
    rules = Rules().with_file(editing.with_lines(b"", [editing.pattern_for(name)]))
    assert rules.matches(name, is_dir=False)
    assert not rules.matches(b"a", is_dir=False)
    assert not rules.inside(b"d").matches(name, is_dir=False)


def test_the_folder_of_a_burst_of_conflicts():
    def many(folder, count):
        return [folder + b"/%d" % number for number in range(count)]

    assert folder_to_ignore(many(b"p/.venv/lib/pip", 700) + many(b"p/.venv/bin", 5)) == b"p/.venv"
    assert folder_to_ignore(many(b"p/out/a", 8) + many(b"p/out/b", 8) + [b"p/notes"]) == b"p/out"
    assert folder_to_ignore(many(b"out", 9) + many(b"p/.git/refs", 20) + [b"%d" % n for n in range(20)]) is None
