from pathlib import Path

import pytest

from rig.saving import WAYS
from roamfs.experiments import description
from roamfs.experiments.described import experiment_from
from roamfs.storage.errors import Invalid
from roamfs.storage.limits import KIB, MIB

EXAMPLES = Path(__file__).parents[2] / "experiments/examples"


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["train.toml", "classroom.toml"])
def test_an_example_reads_the_same_however_it_was_saved(tmp_path, name, way):
    (tmp_path / name).write_bytes(WAYS[way]((EXAMPLES / name).read_text()))
    assert description.read(tmp_path / name) == description.read(EXAMPLES / name)
    assert experiment_from(tmp_path / name).needs_ray == (name == "classroom.toml")


def test_what_names_a_kind_of_laptop_wins(tmp_path):
    text = 'rate = "8K"\n[laptop.a]\nrate = "2M"\n[laptop.b_c]\n[sweep]\nrate = ["16K"]\nb_c.round_trip = ["1s", "2ms"]'
    (tmp_path / "x.toml").write_text(text)
    found = description.read(tmp_path / "x.toml")
    links = [[(own["rate"], own["round-trip"]) for own in found.at(point).values()] for point in found.points()]
    assert links == [[(2 * MIB, 0.06), (16 * KIB, 1)], [(2 * MIB, 0.06), (16 * KIB, 0.002)]]


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        ('\nrat = "1M"', "line 2: 'rat' is not a known key; did you mean rate"),
        ('rate = "1M"\n[laptop.a]\n# rate = 1\nrate = "fast"', "line 4: rate: 'fast' is not a rate"),
        ("round-trip = 60", "line 1: round-trip: 60 is not a time"),
        ("writes = 20", "line 1: writes: 20 is out of range"),
        ('writeback = "async"\n[sweep]\nwriteback = ["sync", "never"]', "line 3: writeback: 'never' is not a choice"),
        ('[sweep]\nrate = "1M"', "line 2: rate: give a list"),
        ('[laptop.a]\n[sweep]\nb.rate = ["1M"]', "line 3: 'b.rate' is not a known key"),
        ('[laptop.a]\nrate = "1M"\n[sweep]\nrate = ["2M"]', "line 4: rate: every kind of laptop sets its own"),
        ('\nworkload = "build"', "line 2: workload: there is no workload 'build'"),
        ('workload = "gone.trace"', "line 1: workload: cannot read the trace"),
        ("shards = 2", "line 1: shards is for a fleet"),
        ('laptops = 10\nworkload = "read"', "line 2: a fleet has only the random workload"),
        ("count = 500", "line 1: virtual time takes up to 200"),
        ('workload = "read"\n[sweep]\npause = ["1s"]', "line 3: pause means nothing"),
        ("laptops = 5\ncount = 6", "line 1: the kinds make a team of 6"),
        ("[laptops.a]", "line 1: .* with no s"),
        ("[[laptop]]", "line 1: laptop is not a table"),
        ("rate = 1M", "line 1"),
        ("", "sets nothing"),
    ],
)
def test_a_mistake_names_its_line(tmp_path, text, saying):
    (tmp_path / "x.toml").write_text(text)
    with pytest.raises(Invalid, match=saying):
        description.read(tmp_path / "x.toml")
