import json
import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import pytest
from support.control_room import Room
from support.jobs import SHORT
from support.processes import eventually, fetch
from support.programs import DEPLOY, free_port, read_yaml, run, running

pytestmark = pytest.mark.system

ALERTS = DEPLOY / "prometheus" / "alerts.yml"


@pytest.fixture(scope="module")
def adviser(tmp_path_factory, evaluator, optimizer):
    room = Room(tmp_path_factory.mktemp("room"))
    room.write()
    with room.command(optimizer, evaluator) as started:
        started.next_cycle()
        yield started


def test_promtool_passes_the_rules_and_the_metrics(client, evaluator, optimizer, adviser):
    client.optimize("ieee14", **SHORT)
    assert "SUCCESS" in run("promtool", "check", "config", DEPLOY / "prometheus" / "prometheus.yml")
    assert "SUCCESS" in run(
        "promtool", "test", "rules", Path(__file__).with_name("alerts_test.yml")
    )
    for service in evaluator, optimizer, adviser:
        run("promtool", "check", "metrics", input=fetch(service.metrics_url))


def test_prometheus_has_what_the_dashboard_and_the_alerts_ask(
    client, evaluator, optimizer, adviser, tmp_path
):
    client.optimize("ieee14", **SHORT)
    (config,) = read_yaml("prometheus/prometheus.yml")
    config |= {"global": {"scrape_interval": "1s"}, "rule_files": [str(ALERTS)]}
    for scrape, service in zip(
        config["scrape_configs"], (optimizer, evaluator, adviser), strict=True
    ):
        scrape.pop("dns_sd_configs", None)
        scrape["static_configs"] = [{"targets": [urlsplit(service.metrics_url).netloc]}]
    (tmp_path / "config.yml").write_text(json.dumps(config))
    address = f"127.0.0.1:{free_port()}"

    def query(expression):
        page = fetch(f"http://{address}/api/v1/query?{urlencode({'query': expression})}")
        return json.loads(page)["data"]["result"]

    def all_scraped_twice():
        with suppress(OSError):  # It is still starting.
            return len(query("sum_over_time(up[1m]) >= 2")) == 3

    panels = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    with running(
        "prometheus",
        f"--config.file={tmp_path / 'config.yml'}",
        f"--storage.tsdb.path={tmp_path / 'data'}",
        f"--web.listen-address={address}",
    ):
        eventually(all_scraped_twice)
        assert [q for q in queries if not query(q.replace("$__rate_interval", "1m"))] == []
        assert [n for n in re.findall(r"varflow_\w+", ALERTS.read_text()) if not query(n)] == []
