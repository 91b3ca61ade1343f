import gzip
import json
import re
import stat
import subprocess
import sys
from collections import defaultdict
from datetime import UTC, datetime
from xml.etree import ElementTree

import pytest

import safemargin
from benchmarks.rig.cdms import crossing, json_array, kvn, xml
from benchmarks.rig.cluster import run

HOSTILE = "[bold red]X[/]\x1b[2J\x9b31m\u202e</svg>"


def test_assess_gives_one_line_for_each_cdm_in_input_order(tmp_path):
    (tmp_path / "feed").mkdir()
    (tmp_path / "feed" / "a.json").write_text(xml(crossing(MESSAGE_ID="a")))
    (tmp_path / "feed" / "b.gz").write_bytes(gzip.compress(kvn(crossing(SAT1_X="?")).encode()))
    (tmp_path / "feed" / ".hidden").write_text("not read")
    done = run("assess", "--json", tmp_path / "feed", "-", stdin=kvn(crossing(MESSAGE_ID="c")))
    a, bad, c = map(json.loads, done.stdout.splitlines())
    assert (a["message_id"], c["message_id"], done.returncode) == ("a", "c", 1)
    assert (bad["source"], bad["error"][:8]) == (str(tmp_path / "feed" / "b.gz"), "line 13:")


def test_the_table_says_who_when_how_close_and_why():
    done = run("assess", "-", stdin=kvn(crossing(80), crossing(sigmas1=None)))
    assert done.returncode == 0
    for words in (
        "ONE (1001) × TWO (2002)",
        "2031-03-03 12:30:15",
        "80.0",
        "inside the 12 m hard body",
        "A covariance is missing",
        "1 concern, 1 unknown, 0 watch, 0 clear",
    ):
        assert words in done.stdout


@pytest.mark.parametrize("flags", [[], ["--json"]])
@pytest.mark.slow
def test_text_from_a_cdm_stays_text(flags):
    flats = crossing(SAT1_OBJECT_NAME=HOSTILE, MESSAGE_ID=HOSTILE), crossing(SAT1_X_UNIT=HOSTILE)
    done = run("assess", *flags, "-", stdin=json_array(*flats), env={"FORCE_COLOR": "1"})
    assert "[bold red]X[/]" in done.stdout
    assert not re.search("\x1b\\[2J|\x9b|\u202e", done.stdout + done.stderr)


def test_a_flag_wins_over_its_variable():
    env = {"SAFEMARGIN_SIGMA": "2,4.5", "SAFEMARGIN_HBR": "50"}
    report = json.loads(
        run("assess", "--json", "--hbr", 7, "-", stdin=kvn(crossing()), env=env).stdout
    )
    assert ([m["sigma"] for m in report["margins"]], report["hard_body_radius_m"]) == ([2, 4.5], 7)


@pytest.mark.parametrize(
    ("arguments", "env", "words"),
    [
        (["assess", "--sigma", "1,x", "-"], {}, "--sigma"),
        (["assess", "--solver", "guess", "-"], {}, "frank-wolfe"),
        (["assess", "-"], {"SAFEMARGIN_PC_WATCH": "2"}, "SAFEMARGIN_PC_WATCH"),
        (["serve", "--key", "k"], {}, "both --registry and --key"),
        (["serve", "--bootstrap", "127.0.0.1:x"], {}, "HOST:PORT"),
        (["serve"], {"SAFEMARGIN_SASL_PASSWORD": "hunter2"}, "SECURITY_PROTOCOL"),
        (["agent"], {}, "--operator (or SAFEMARGIN_OPERATOR) is required"),
        (["track", "--webhook", "hunter2"], {}, "http"),
        (["watch", "--level", "red"], {}, "--level"),
        (["demo", "absent.cdm"], {}, "absent.cdm"),
    ],
)
@pytest.mark.slow
def test_a_wrong_setting_gets_one_plain_line(arguments, env, words):
    done = run(*arguments, stdin="", env=env)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert words in done.stderr
    assert "hunter2" not in done.stderr


def test_help_loads_nothing_heavy():
    check = "import sys, safemargin.cli; print({'numba', 'numpy', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True) == "set()\n"
    assert "assess" in run("--help").stdout


@pytest.mark.slow
def test_generated_cdms_are_seeded_lie_ahead_and_mix_the_levels(tmp_path):
    text = run("generate", "--seed", 4, "--count", 300, "--epoch", "2031-01-01").stdout
    run("generate", "--seed", 4, "--count", 300, "--epoch", "2031-01-01", "-o", tmp_path)
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == sorted(
        re.split("(?=CCSDS_)", text)[1:]
    )
    results = safemargin.assess(run("generate", "--count", 300).stdout)
    assert {result.level for result in results} == {"concern", "unknown", "watch", "clear"}
    assert all(result.created < datetime.now(UTC) < result.tca for result in results)
    updates = defaultdict(list)
    for result in results:
        updates[result.message_id.rpartition("-")[0]].append(result.created)
    assert all(len(dates) > 1 and dates == sorted(dates) for dates in list(updates.values())[:-1])


@pytest.mark.slow
def test_keygen_keeps_the_secret_private_and_never_overwrites_it(tmp_path):
    done = run("keygen", tmp_path / "key")
    secret = (tmp_path / "key").read_text()
    assert re.fullmatch(r"[A-Za-z0-9+/]{43}=\n", done.stdout)
    assert done.stdout not in secret
    assert stat.S_IMODE((tmp_path / "key").stat().st_mode) == 0o600
    assert run("keygen", tmp_path / "key").returncode == 2
    assert (tmp_path / "key").read_text() == secret


@pytest.mark.slow
def test_plot_writes_a_labelled_picture_or_says_why_not(tmp_path):
    run(
        "plot",
        "-",
        "-o",
        tmp_path / "a.svg",
        stdin=json_array(crossing(400.5, SAT1_OBJECT_NAME=HOSTILE)),
    )
    words = " ".join(ElementTree.parse(tmp_path / "a.svg").getroot().itertext())
    for label in ("</svg>", "margin 310 m", "across the margin (m)", "vertical scale ×"):
        assert label in words
    done = run("plot", "-", "-o", tmp_path / "b.svg", stdin=kvn(crossing(sigmas1=None)))
    assert (done.returncode, "covariance is missing" in done.stderr) == (1, True)
