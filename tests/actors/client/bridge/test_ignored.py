"""A bridge obeys `.roamfsignore` files."""

from rig.bridges import Bridged, put, tree_of


async def test_ignored_names_stay_in_the_folder_whichever_side_has_the_patterns(tmp_path):
    async with Bridged(tmp_path) as bridged:
        await bridged.make("p")
        await bridged.ann.write_file("p/old.o", b"shared before")
        await bridged.ann.write_file("p/.roamfsignore", b".venv/\n*.o\n")
        ignored = {"p/.venv/pip": b"pip", "p/a.o": b"o", "q/b.tmp": b"t", "q/deep/__pycache__/m.pyc": b"m"}
        put(bridged.folder, ignored | {"q/.roamfsignore": b"*.tmp\n", "q/deep/m.py": b"m"})
        await bridged.once()
        put(bridged.folder, {"p/old.o": b"changed"})
        await bridged.remove("q/deep")
        for _ in range(2):
            status = await bridged.once()
        assert (status.problem, status.waiting, status.skipped) == (None, [], [])
        assert sorted(await bridged.volume()) == ["p", "p/.roamfsignore", "p/old.o", "q", "q/.roamfsignore"]
        assert await bridged.ann.read_file("p/old.o") == b"changed"
        assert ignored.items() <= tree_of(bridged.folder).items()

        await bridged.make("q/deep")
        await bridged.ann.write_file("q/deep/back", b"back")
        put(bridged.folder, {"q/.roamfsignore": b""})
        status = await bridged.once()
        assert (status.problem, status.waiting, status.skipped) == (None, [], [])
        assert tree_of(bridged.folder)["q/deep/back"] == b"back"
        assert (await bridged.ann.read_file("q/b.tmp"), await bridged.volume("q/deep")) == (
            b"t",
            {"q/deep/back": b"back"},
        )
