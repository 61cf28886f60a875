import pytest

from roamfs.actors.client.config.config_file import read_config
from roamfs.storage.errors import Invalid

CLEAN = '# Café\nwriteback = "sync"\ncache-size = "2G"\nmax_upload = "500K/s"\nmax-download = "off"\nmetered = true\n'
CLEAN += 'prefetch = "off"\nprefetch-lookahead = 2\nprefetch-min-chance = "65%"\n'
CLEAN += 'live = ["*.log", "runs/*"]\nwait-for-writer = "2.5 s"\n'
CLEAN += 'notify = false\non-conflict = """tell "two words" -v"""\n'
FIELDS = {
    "notify": False,
    "on_conflict": ("tell", "two words", "-v"),
    "writeback": "sync",
    "cache_bytes": 2 << 30,
    "max_upload_bytes_per_s": 500 << 10,
    "max_download_bytes_per_s": None,
    "metered": True,
    "prefetch": False,
    "prefetch_lookahead": 2,
    "prefetch_min_chance": 0.65,
    "live": ("*.log", "runs/*"),
    "wait_for_writer_s": 2.5,
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end):
    (tmp_path / "c.toml").write_bytes(CLEAN.replace("\n", line_end).encode(encoding))
    assert read_config(tmp_path / "c.toml") == FIELDS


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        ('writebak = "sync"', "'writebak' is not a known key; did you mean writeback"),
        ('[mount]\nwriteback = "sync"', "'mount' is not a known key"),
        ('writeback = "soon"', "writeback: 'soon' is not a choice"),
        ("writeback = 3", "writeback: 3 is not text"),
        ('metered = "yes"', "metered: 'yes' is neither"),
        ("cache-size = true", "cache-size: 'True' is not a size"),
        ("prefetch-min-chance = 65", "prefetch-min-chance: 65.0 is not a chance"),
        ("prefetch-lookahead = 0", "prefetch-lookahead: 0 is not a lookahead"),
        ("max-upload = 0", "max-upload: a cap of 0"),
        ('live = ["off", "*.log"]', "live: off cannot be given beside patterns"),
        ('live = "*.log, *.csv"', "looks like several patterns"),
        ('live = "*.{log,csv}"', "looks like several patterns"),
        ('live = "logs/"', "would match no file"),
        ('live = ""', "is not a list of patterns"),
        ("live = 1", "live: 1 is not text"),
        ('on-conflict = "cat >> log"', "'>>' needs a shell"),
        ('on-conflict = "echo $ROAMFS_PATH"', "needs a shell"),
        ('on-conflict = "echo don\'t"', "ends inside a quote"),
        ('on-conflict = ["tell", 1]', "on-conflict: 1 is not text"),
        ("wait-for-writer = -1", "wait-for-writer: -1 is not a time to wait"),
        ('wait-for-writer = "2m"', "give a number of seconds"),
        ("wait-for-writer = 86401", "give 0 to 86400 seconds"),
        ('cache-size = "1G"\ncache_size = "2G"', "cache_size: it is set twice"),
        ("\n\nwriteback = sync", "line 3"),
    ],
)
def test_a_mistake_is_named_by_its_key_or_line(tmp_path, text, saying):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(Invalid, match=saying):
        read_config(tmp_path / "c.toml")


@pytest.mark.parametrize(
    ("value", "live"),
    [
        ('"Off"', "off"),
        ("false", "off"),
        ('"on"', ("*.log", "*.out", "*.err")),
        ("true", ("*.log", "*.out", "*.err")),
        ('"*.csv"', ("*.csv",)),
        ("[]", ()),
    ],
)
def test_live_is_a_switch_or_patterns(tmp_path, value, live):
    (tmp_path / "c.toml").write_text(f"live = {value}")
    assert read_config(tmp_path / "c.toml") == {"live": live}


def test_a_mount_takes_the_usual_file_and_flags_win_over_it(lab):
    (lab.root / ".config/roamfs").mkdir(parents=True)
    (lab.root / ".config/roamfs/config.toml").write_text('writeback = "logged"\npriorities = "mafs"\n', "utf-16")
    lab.serve()
    policy = lab.mount("ann", "--writeback", "async", "--invalidation", "none").status()["policy"]
    assert policy == {"writeback": "async", "priorities": "mafs", "invalidation": "none", "prefetch": "on"}
    lab.refuses("mount", lab.root / "m", "--config", lab.root / "none.toml", saying="cannot read the config file")
    lab.refuses("mount", lab.root / "m", "--priorities", "fast", saying="not a choice for priorities", status=2)
