"""What can be checked of the deployment without a Docker engine or a Grafana server."""

import asyncio
import json
import re
import shlex
import subprocess
from pathlib import Path

import aiohttp
import pytest
import typer
import yaml

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import run, until
from safemargin.assessment import Policy
from safemargin.cli import app
from safemargin.feeds.settings import FeedSettings
from safemargin.local.children import end, free_port, spawn
from safemargin.planning import BurnSettings
from safemargin.private.agent.agent import AgentSettings
from safemargin.private.coordinator.coordinator import PrivateSettings
from safemargin.stream.service import ServeSettings
from safemargin.tracking.settings import TrackSettings
from tests.support.tools import program

ROOT = Path(__file__).parents[1]
PROMETHEUS, GRAFANA = ROOT / "deploy" / "prometheus", ROOT / "deploy" / "grafana"
COMMANDS = typer.main.get_command(app).commands
GROUPS = Policy, ServeSettings, PrivateSettings, AgentSettings, TrackSettings
GROUPS += FeedSettings, BurnSettings
RECEIVERS = {"SAFEMARGIN_WEBHOOK", "SAFEMARGIN_NOTIFY", "SAFEMARGIN_ALERTMANAGER"}
VARIABLES = {f"SAFEMARGIN_{name.upper()}" for group in GROUPS for name in group.model_fields} | {
    option.envvar for command in COMMANDS.values() for option in command.params if option.envvar
}


@pytest.fixture(scope="module")
def services():
    command = [program("docker-compose"), "--profile", "space-track", "--profile", "demo", "config"]
    config = subprocess.check_output(command, cwd=ROOT)
    return yaml.safe_load(config)["services"]


def command_lines(service):
    command = service["command"]
    if "entrypoint" in service:
        lines = re.findall(r"safemargin ([^|\n]+)", re.sub(r"\$+\(.*?\)", "1", command[0]))
        return [shlex.split(line) for line in lines]
    return [shlex.split(command) if isinstance(command, str) else list(command)]


def test_compose_pins_its_images_checks_health_and_stays_on_loopback(services):
    for name, service in services.items():
        assert "build" in service or re.search(r":v?\d+(\.\d+)+$", service["image"]), name
        assert "healthcheck" in service, name
        assert all("127.0.0.1" in str(port) for port in service.get("ports", [])), name
    for job in yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())["scrape_configs"]:
        by_name = [(n, c["port"]) for c in job.get("dns_sd_configs", []) for n in c["names"]]
        listed = [t.split(":") for c in job.get("static_configs", []) for t in c["targets"]]
        for host, port in by_name + listed:
            assert f":{port}/readyz" in services[host]["healthcheck"]["test"][-1]


def test_each_command_and_variable_of_the_deployment_is_one_that_the_cli_takes(services):
    ours = [service for service in services.values() if "build" in service]
    lines = [line for service in ours for line in command_lines(service)]
    assert {line[0] for line in lines} == {"generate", "serve", "track", "agent", "publish", "feed"}
    for name, *arguments in lines:
        COMMANDS[name].make_context(name, arguments)
    dockerfile = (ROOT / "deploy" / "Dockerfile").read_text()
    assert set(re.findall(r"RUN safemargin (\w+)", dockerfile)) == {"compile"} <= set(COMMANDS)
    used = {name for service in ours for name in service["environment"]}
    used -= {"PGPASSWORD", "XDG_DATA_HOME"}  # Libraries read these.
    assert used | set(re.findall(r"SAFEMARGIN_\w+", dockerfile)) <= VARIABLES


def test_made_up_cdms_reach_no_real_topic_or_receiver_and_real_parts_outlast_a_reboot(services):
    for name, service in services.items():
        settings = service.get("environment", {})
        if service.get("profiles") == ["demo"]:
            assert settings["SAFEMARGIN_TOPIC_PREFIX"] == "demo", name
            assert not RECEIVERS & set(settings), name
        else:
            assert "SAFEMARGIN_TOPIC_PREFIX" not in settings, name
            assert "generate" not in str(service.get("command")), name
            assert service["restart"] == "unless-stopped", name
    assert services["track"]["environment"] == services["track-2"]["environment"]
    assert set(services["track"]["environment"]) >= RECEIVERS


@pytest.mark.parametrize(
    ("severity", "receiver"), [("critical", "pager"), ("page", "pager"), ("warning", "daytime")]
)
def test_alertmanager_sends_only_what_is_urgent_to_the_pager(severity, receiver):
    config = f"--config.file={ROOT}/deploy/alertmanager/alertmanager.yml"
    command = program("amtool"), "config", "routes", "test", config, f"severity={severity}"
    assert subprocess.check_output(command, text=True).strip() == receiver


def test_the_image_takes_its_cpu_from_the_architecture_that_it_is_built_for():
    _, _, *per_architecture, last = (ROOT / "deploy" / "Dockerfile").read_text().split("FROM ")
    cpus = dict(re.match(r"base AS for-(\w+)\nARG CPU=(\S+)", s).groups() for s in per_architecture)
    assert cpus == {"amd64": "x86-64-v3", "arm64": "generic"}
    assert all("ENV NUMBA_CPU_NAME=$CPU" in stage for stage in per_architecture)
    assert last.startswith("for-${TARGETARCH}\n")
    assert "NUMBA_CPU_NAME" not in last


def test_each_alert_has_a_test_in_which_it_fires():
    tests = yaml.safe_load((PROMETHEUS / "alerts_test.yml").read_text())["tests"]
    fired = {c["alertname"] for t in tests for c in t["alert_rule_test"] if c.get("exp_alerts")}
    assert fired == set(re.findall(r"alert: (\w+)", (PROMETHEUS / "alerts.yml").read_text()))


def test_the_operations_page_names_every_variable_and_alert():
    page = (ROOT / "docs" / "operations.md").read_text()
    alerts = re.findall(r"alert: (\w+)", (PROMETHEUS / "alerts.yml").read_text())
    names = [variable.removeprefix("SAFEMARGIN_") for variable in VARIABLES]
    assert [name for name in (*alerts, *names) if f"`{name}`" not in page] == []


@pytest.mark.parametrize("arguments", ["check config prometheus.yml", "test rules alerts_test.yml"])
@pytest.mark.slow
def test_promtool_accepts_the_configuration_and_the_alerts(arguments):
    done = subprocess.run(
        [program("promtool"), *arguments.split()], cwd=PROMETHEUS, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


async def test_every_panel_gets_data_from_the_running_services(cluster, tmp_path):
    prometheus, port = program("prometheus"), free_port()
    await asyncio.to_thread(run, "generate", "--count", 0, "--operators", tmp_path)
    cdms = (await asyncio.to_thread(run, "generate", "--count", 20, "--operators", tmp_path)).stdout
    registry = "--registry", tmp_path / "registry.toml"
    (drop := tmp_path / "drop").mkdir()
    jobs = {
        "serve": [cluster.start("serve", *registry, "--key", tmp_path / "service.key")],
        "track": [cluster.start("track", webhook=f"http://127.0.0.1:{free_port()}/")],
        "feed": [cluster.start("feed", "folder", drop)],
    }
    jobs["agent"] = [
        cluster.start(
            "agent",
            *registry,
            operator=name,
            peer=peer,
            key=tmp_path / f"{name}.key",
            data=tmp_path / name,
        )
        for name, peer in (("alpha", "beta,gamma"), ("beta", "alpha"), ("gamma", "alpha"))
    ]
    config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
    config |= {
        "global": {"scrape_interval": "500ms"},
        "alerting": {},
        "rule_files": [str(PROMETHEUS / "alerts.yml")],
    }
    for job in config["scrape_configs"]:
        processes = jobs[job["job_name"].removeprefix("safemargin-")]
        job.pop("dns_sd_configs", None)
        job["static_configs"] = [
            {"targets": [f"127.0.0.1:{(await p.ready()).port}" for p in processes]}
        ]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))

    panels = json.loads((GRAFANA / "dashboards" / "safemargin.json").read_text())["panels"]
    (source,) = yaml.safe_load((GRAFANA / "provisioning/datasources/prometheus.yml").read_text())[
        "datasources"
    ]
    assert {panel["datasource"]["uid"] for panel in panels} == {source["uid"]}
    queries = (t["expr"].replace("$__range_s", "60") for panel in panels for t in panel["targets"])
    waiting = {re.sub(r"\$__\w+", "1m", query) for query in queries}
    waiting |= set(re.findall(r"safemargin_\w+", (PROMETHEUS / "alerts.yml").read_text()))

    async def all_have_data():
        await cluster.send([cdms, kvn(crossing(5, TCA="2999-01-01T00:00:00")), "junk"])
        for query in list(waiting):
            try:
                async with http.get(
                    f"http://127.0.0.1:{port}/api/v1/query", params={"query": query}
                ) as reply:
                    series = (await reply.json())["data"]["result"]
            except aiohttp.ClientError:  # it is still starting
                break
            if any(entry["value"][1] != "NaN" for entry in series):
                waiting.remove(query)
        print(waiting)
        return not waiting or await asyncio.sleep(1)

    flags = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/tsdb"]
    child = spawn([prometheus, *flags, f"--web.listen-address=127.0.0.1:{port}"], tmp_path / "log")
    try:
        async with aiohttp.ClientSession() as http:
            assert await until(all_have_data)
    finally:
        end(child)
