"""TLS, SASL and the documented ACLs, against a broker of our own that demands them."""

import pytest

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import Cluster, run, until
from benchmarks.rig.operators import Operators, own_record
from tests.support.secured import (
    PASSWORD,
    ROLES,
    TABLE,
    TABLE_OF_0_1,
    TABLE_OF_0_2,
    grant,
    login,
    sasl,
)


async def test_every_command_works_over_tls_and_sasl_and_logs_no_secret(secured, tmp_path):
    folder, (_, _, port) = secured
    operators = Operators(tmp_path, beta=[])
    operators.give("alpha", own_record("alpha"))
    async with Cluster(f"127.0.0.1:{port}", tmp_path) as cluster:
        cluster.env |= sasl(folder, "SCRAM-SHA-512")
        everyone = [
            cluster.start("serve", *operators.serve_flags),
            operators.start_agent(cluster, "alpha"),
        ]
        cluster.env |= sasl(folder, "SCRAM-SHA-256")
        tracker, watcher = cluster.start("track"), cluster.start("watch")
        env = sasl(folder, "PLAIN", SASL_PASSWORD_FILE="", SASL_PASSWORD=PASSWORD)
        assert (await cluster.run("publish", "-", stdin=kvn(crossing(80)), env=env)).returncode == 0
        await until(lambda: "private session" in watcher.log)
        await tracker.reaches("safemargin_conjunctions", 1)
        assert not any(PASSWORD in process.log for process in (*everyone, tracker, watcher))


@pytest.mark.parametrize("page", [TABLE, TABLE_OF_0_2, TABLE_OF_0_1], ids=["now", "0.2", "0.1"])
async def test_the_documented_acls_are_enough_for_each_role(secured, tmp_path, page):
    _, (_, _, port) = secured
    operators = Operators(tmp_path)
    async with Cluster(f"127.0.0.1:{port}", tmp_path) as cluster:
        await grant(secured, cluster, *ROLES, table=page)

        def as_role(role):
            cluster.env |= login(secured, role)
            return cluster

        await as_role("service").start("serve", *operators.serve_flags).ready()
        for name in ("alpha", "beta"):
            operators.give(name, own_record(name))
            operators.start_agent(as_role("agent"), name)
        tracker, watcher = as_role("tracker").start("track"), as_role("subscriber").start("watch")
        for role, exit_code in (("subscriber", 2), ("feed", 0)):
            done = await cluster.run("publish", "-", stdin=kvn(crossing(80)), env=as_role(role).env)
            assert done.returncode == exit_code, done.stderr
        await tracker.reaches("safemargin_conjunctions", 1, level="clear")
        await until(lambda: "private session" in watcher.log)
        await tracker.ready()

        async def says(words):
            return words in str((await tracker.json("/api/summary"))["warnings"])

        if page is not TABLE:
            await until(lambda: says("cannot see whether CDMs wait"))
            await until(lambda: says("cannot see whether a feed has stopped"))
        if page is TABLE_OF_0_1:
            await until(lambda: says("cannot see rejected CDMs"))
            assert await tracker.metric("safemargin_rejections_visible") == 0
        else:
            await tracker.reaches("safemargin_rejections_visible", 1)
            (drop := tmp_path / "drop").mkdir()
            (drop / "new.kvn").write_text(kvn(crossing(SAT2_OBJECT_DESIGNATOR=7)))
            poller = as_role("poller").start("feed", "folder", drop, feed_settle_s=0.1)
            await tracker.reaches("safemargin_conjunctions", 2)
            await poller.ready()
        if page is TABLE:
            await tracker.reaches("safemargin_silence_explained", 1)


def test_a_client_certificate_is_presented(secured):
    folder, (_, port, _) = secured
    env = {
        "SAFEMARGIN_SECURITY_PROTOCOL": "SSL",
        "SAFEMARGIN_SSL_CA_FILE": str(folder / "trusted.pem"),
    }
    arguments = "publish", "--bootstrap", f"127.0.0.1:{port}", "-"
    assert run(*arguments, stdin=kvn(crossing()), env=env).returncode == 2
    env["SAFEMARGIN_SSL_CERT_FILE"] = str(folder / "store.pem")
    assert run(*arguments, stdin=kvn(crossing()), env=env).returncode == 0


@pytest.mark.parametrize(
    ("command", "mechanism", "changes", "words"),
    [
        ("serve", "PLAIN", {"SASL_PASSWORD_FILE": "", "SASL_PASSWORD": "wrong-9"}, "password"),
        (
            "publish",
            "SCRAM-SHA-512",
            {"SASL_PASSWORD_FILE": "", "SASL_PASSWORD": "wrong-9"},
            "password",
        ),
        ("watch", "PLAIN", {"SSL_CA_FILE": "other.pem"}, "not trusted"),
        ("track", "PLAIN", {"SSL_CA_FILE": ""}, "not trusted"),
        ("publish", "PLAIN", {"SSL_CA_FILE": "absent.pem"}, "cannot load the certificate"),
    ],
)
def test_a_wrong_password_or_certificate_gets_a_clear_error(
    secured, monkeypatch, command, mechanism, changes, words
):
    folder, (_, _, port) = secured
    monkeypatch.chdir(folder)
    env = sasl(folder, mechanism, **changes, METRICS_PORT=0, HTTP_PORT=0)
    done = run(
        command,
        "--bootstrap",
        f"127.0.0.1:{port}",
        *["-"] * (command == "publish"),
        stdin="",
        env=env,
        timeout=90,
    )
    assert (done.returncode, words in done.stderr) == (2, True), done.stderr
    assert not any(secret in done.stderr for secret in ("wrong-9", PASSWORD, "Traceback"))
