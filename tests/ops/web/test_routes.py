"""The status page, the metrics and the health route of a real server."""

import base64
import shutil
from html.parser import HTMLParser

from prometheus_client.parser import text_string_to_metric_families

from rig.real.lab import wait_until
from rig.real.web import get

MARKUP = "<img src=x onerror=alert(1)>&amp;\u202e\x1b"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def basic(password):
    return "Basic " + base64.b64encode(f"any:{password}".encode()).decode()


def test_only_the_operator_sees_the_page_and_the_metrics_and_names_stay_text(lab):
    lab.serve()
    ann, bob = lab.mount("ann"), lab.mount("bob")
    (ann.point / MARKUP).write_text("first")
    lab.settle(ann, bob)
    assert (bob.point / MARKUP).read_text() == "first"
    lab.kill_server()
    for laptop in (ann, bob):
        (laptop.point / MARKUP).write_text(laptop.name)
    lab.serve()
    lab.settle(ann, bob)
    secret = (lab.data / "operator.secret").read_text().strip()

    for route in ("/", "/metrics"):
        for wrong in (None, basic(""), basic(secret[:-1]), "Bearer", "Basic %%%", "Bearer \xe9"):
            status, text = get(lab, route, wrong)
            assert (status, "main" in text) == (401, False)

    page = Page(get(lab, "/", basic(secret))[1])
    assert {"ann", "bob", "connected", "main", "serving", "<img src=x onerror=alert(1)>&amp;\\u202e\\x1b"} <= set(
        page.texts
    )
    assert (page.tags & {"img", "script", "rect"}, page.links) == ({"rect"}, ["data:,"])

    families = text_string_to_metric_families(get(lab, "/metrics", f"Bearer {secret}")[1])
    series = {(one.name, *one.labels.values()): one.value for family in families for one in family.samples}
    assert series["roamfs_laptops", "connected", "main"] == 2
    assert series["roamfs_volume_conflicts", "main"] == 1
    assert series["roamfs_volume_used_bytes", "main"] == 6
    assert series["roamfs_traffic_bytes_total", "in", "VALIDATE"] > 0

    (lab.data / "operator.secret").write_text("")
    assert get(lab, "/", basic(""))[0] == 401


def test_health_is_open_to_all_and_follows_the_volumes(lab):
    lab.allowed, lab.expect_clean = ["a shard is not serving"], False
    lab.serve()
    lab.run("volume", "create", lab.data, "second")
    assert get(lab, "/healthz") == (200, "ok\n")
    shutil.rmtree(lab.data / "volumes/second")
    wait_until(lambda: get(lab, "/healthz") == (503, "degraded\n"))
