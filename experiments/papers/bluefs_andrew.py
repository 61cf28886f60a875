"""BlueFS, Figure 3: untar, configure, make and delete, near the server and far from it."""

from roamfs.experiments.engine.experiment import Claim, Experiment, Plot, Row, Trial, grid
from roamfs.experiments.engine.scenario import Part, Shape
from roamfs.experiments.engine.stage import simulate
from roamfs.experiments.workloads.builds import andrew
from roamfs.storage.limits import KIB

LATENCY = "latency_ms", "Added latency (ms)"
_WRITEBACKS = ("sync", "logged", "async")


def wireless(latency_ms: int, rate_kb: int = 600) -> Shape:
    """Assumed: 802.11b carries 600 KB/s, with 3 ms of its own in a round trip."""
    return Shape(rate_kb * KIB, 0.003 + latency_ms / 1000, half_duplex=True)


async def _trial(trial: Trial, latency_ms: int, writeback: str) -> list[Row]:
    steps = andrew(trial.rng("build"), trial.sized(1, 1 / 80))
    (played,) = await simulate(trial, [Part("laptop", wireless(latency_ms), [steps], {"writeback": writeback})])
    return [{"build_s": played.took_s(), "on_server_s": played.on_server_s}]


EXPERIMENT = Experiment(
    name="bluefs-andrew",
    title="An Andrew-style build",
    source="BlueFS, Figure 3",
    method=(
        "A synthetic stand-in for building Apache, which writes 161 MB, on an assumed 600 KB/s link. Also assumed: "
        "2,300 sources, 500 tests in configure, 300 objects and 500 s of computing. Sync writeback stands for Coda "
        "when write connected, and logged for write disconnected. Nothing stands for NFS. The file system's own CPU "
        "time is not simulated."
    ),
    trial=_trial,
    points=grid(latency_ms=[0, 30], writeback=_WRITEBACKS),
    claims=[
        Claim(
            "The build's time at 30 ms over that at 0 ms",
            "the same, within the trials' spread (535 s against 552 s)",
            lambda t: t.at(writeback="async").ratio("build_s", latency_ms=(30, 0)),
            "x",
            most=1.01,
        ),
        Claim(
            "Its time with sync writes over that with async, at 0 ms",
            "1.27x (702 s against 552 s)",
            lambda t: t.at(latency_ms=0).ratio("build_s", writeback=("sync", "async")),
            "x",
            least=1.27,
            no_effect=1,
        ),
        Claim(
            "The same at 30 ms",
            "3.14x (1,681 s against 535 s)",
            lambda t: t.at(latency_ms=30).ratio("build_s", writeback=("sync", "async")),
            "x",
            least=3.14,
            no_effect=1,
        ),
        Claim(
            "Its time with a log over that with async, at 30 ms",
            "1.19x (637 s against 535 s)",
            lambda t: t.at(latency_ms=30).ratio("build_s", writeback=("logged", "async")),
            "x",
            least=1.19,
            no_effect=1.01,
            remark="The paper puts this down to Coda's implementation. Here both are the same code.",
        ),
    ],
    plots=[Plot("The build", LATENCY, {"build_s": "Time (s)"}, ["writeback"], kind="bar")],
)
