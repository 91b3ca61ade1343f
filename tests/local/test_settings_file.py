"""What `init` writes, and which processes `up` makes of a settings file."""

import json
import re
import subprocess
import sys

import pytest

from benchmarks.rig.cluster import run
from safemargin.assessment import Policy
from safemargin.errors import SetupError
from safemargin.local import scaffold, settings_file
from safemargin.local.deployment import check_inputs, deployment_in
from safemargin.settings import FILE_VALUES_VARIABLE, Settings
from safemargin.users import Users
from tests.support.tools import program

FOLDER_FEED = '[[feeds]]\nprovider = "folder"\npath = "inbox"\n'
AGENT = 'operator = "alpha"\nkey = "alpha.key"\nregistry = "registry.toml"\ndata = "."\n'


@pytest.fixture
def parts_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def parts(text):
        (file := tmp_path / "safemargin.toml").write_bytes(text.encode())
        return {p.name: p for p in deployment_in(settings_file.read(file)).parts}

    return parts


@pytest.mark.slow
def test_init_writes_a_file_that_runs_a_user_and_a_unit_that_systemd_accepts(tmp_path):
    folder = tmp_path / 'ops "é" 100% $HOME'
    token = run("init", folder).stdout.split()[-1]
    assert Users(folder / "users.toml").name_of(token) == "duty"
    assert (folder / "safemargin.toml").stat().st_mode & 0o777 == 0o600
    assert "broker, serve, track, feed-folder." in run("up", folder, "--check").stdout

    command = [program("systemd-analyze"), "verify", "--man=no", "./safemargin.service"]
    (tmp_path / "safemargin.service").write_text(unit := (folder / scaffold.UNIT_FILE).read_text())
    verified = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert verified.returncode == 0, verified.stderr
    assert "safemargin.service" not in verified.stderr  # It only warns of a line that it ignores.
    assert f'ExecStart="{sys.executable}"' in unit
    assert r'ops \"é\" 100%% $$HOME/safemargin.toml"' in unit

    with pytest.raises(SetupError, match="overwrites nothing"):
        scaffold.create(folder, "other")
    assert Users(folder / "users.toml").name_of(token) == "duty"


def test_the_commented_lines_of_the_new_file_work_once_they_are_uncommented(parts_of):
    text = re.sub(r"(?m)^# (\w+ = [^…].*|\[+\w+\]+)$", r"\1", scaffold.settings_text())
    assert list(parts_of(text)) == ["serve", "track", "feed-space-track", "feed-folder", "agent"]


def test_every_setting_of_the_package_is_a_key_of_the_file():
    def descendants(group):
        return [group, *(one for sub in group.__subclasses__() for one in descendants(sub))]

    ours = [group for group in descendants(Settings) if group.__module__.startswith("safemargin")]
    names = {name for group in ours for name in group.model_fields}
    assert names == settings_file.fields_of().keys()


def test_each_part_gets_its_own_settings_and_no_secret_is_an_argument(parts_of, tmp_path):
    parts = parts_of(
        "\ufeffport = 9999\r\nserve_instances = 2\nmetrics_port = 7000\nsigma = [2, 3]\n"
        'key = "s.key"\nregistry = "~/registry.toml"\nwebhook = "https://hooks.example/s3cr3t"\n'
        '[track]\ntopic_prefix = "own"\n'
        '[agent]\noperator = "alpha"\nkey = "a.key"\ndata = "not mounted yet"\n'
        '[[feeds]]\nprovider = "space-track"\nuser = "me"\nfeed_password = "~/s3cr3t"\n'
        + FOLDER_FEED
    )

    def values_of(key):
        return {name: part.values[key] for name, part in parts.items() if part.values.get(key)}

    assert "s3cr3t" not in str([part.arguments for part in parts.values()])
    assert list(values_of("webhook")) == ["track"]
    assert values_of("feed_password") == {"feed-space-track": "~/s3cr3t"}
    assert values_of("metrics_port") == {"serve-1": 7000, "serve-2": 7001}
    assert values_of("key") == {"serve-1": "s.key", "serve-2": "s.key", "agent": "a.key"}
    # A feed judges the CDMs that it cannot verify, and must do so by the service's rules.
    assert values_of("sigma").keys() == parts.keys() - {"broker", "agent"}
    assert list(values_of("topic_prefix")) == ["track"]
    assert list(values_of("bootstrap").values()) == ["127.0.0.1:9999"] * 6
    assert values_of("registry")["agent"].startswith("/")
    assert parts["feed-folder"].arguments[-1] == str(tmp_path / "inbox")


@pytest.mark.parametrize("heading", ["", "[agent]\n"])
def test_the_service_never_gets_the_agents_key(parts_of, heading):
    parts = parts_of(f'bootstrap = "127.0.0.1:1"\n{heading}{AGENT}')
    assert list(parts) == ["serve", "track", "agent"]
    assert (parts["serve"].values["key"], parts["agent"].values["key"]) == (None, "alpha.key")


def test_a_variable_fills_in_what_the_file_leaves_out(parts_of, monkeypatch):
    monkeypatch.setenv("SAFEMARGIN_BOOTSTRAP", "127.0.0.1:1")
    monkeypatch.setenv("SAFEMARGIN_HBR", "7")
    monkeypatch.setenv("SAFEMARGIN_SIGMA", "1,3")
    parts = parts_of("sigma = [3, 4]")
    assert "broker" not in parts
    monkeypatch.setenv(FILE_VALUES_VARIABLE, json.dumps(parts["serve"].values))
    assert (Policy().sigma, Policy().hbr, Policy(sigma="3").sigma) == ((3, 4), 7, (3,))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("htp_port = 1", "no setting htp_port; did you mean http_port?"),
        ("SAFEMARGIN_WEBHOOK = 's3cr3t'", "did you mean webhook?"),
        ("[[feed]]\nprovider = 'folder'", "did you mean feeds?"),
        ("[feeds]\nprovider = 'folder'", "double brackets"),
        ("provider = 'folder'", "provider belongs under"),
        (
            FOLDER_FEED + "pasword = 's3cr3t'",
            "feed 1: there is no setting pasword; did you mean pa",
        ),
        (FOLDER_FEED + "webhook = 's3cr3t'", "webhook belongs at the top"),
        (FOLDER_FEED + "bootstrap = 'other:1'", "bootstrap belongs at the top"),
        (FOLDER_FEED + "hbr = 20", "hbr belongs at the top"),
        ("password = 's3cr3t'", "password belongs under"),
        ("feed_password = 's3cr3t'", "no [[feeds]] names its provider"),
        (FOLDER_FEED * 2, "listed twice"),
        ("[[feeds]]\nprovider = 'spacetrack'", "provider must be one of space-track"),
        ("[[feeds]]\nprovider = 'folder'", "has a path"),
        ("http_port = 99999", "for track: http_port: Input should be less"),
        ("webhook = s3cr3t", "not valid TOML: Invalid value (at line 1"),
        ("[agent]\noperator = 'alpha'", "for agent: key is required"),
        ("key = 'k'\n[agent]\noperator = 'alpha'", "a key of its own"),
        (
            "feed_password = 's3cr3t'\nfeeds = [{provider = 'tracss'}, {provider = 'space-track'}]",
            "feed_password would be sent to several providers",
        ),
    ],
)
def test_a_mistake_is_refused_by_name(parts_of, text, words):
    with pytest.raises(SetupError, match=re.escape(words)) as refusal:
        parts_of(text)
    assert "s3cr3t" not in str(refusal.value)


def test_a_parts_error_names_the_key_unless_the_variable_is_in_use(monkeypatch):
    monkeypatch.setenv("SAFEMARGIN_FEED_PASSWORD", "s3cr3t")
    message = settings_file.with_key_names("check SAFEMARGIN_FEED_USER, SAFEMARGIN_FEED_PASSWORD")
    assert message == "check feed_user, SAFEMARGIN_FEED_PASSWORD"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FOLDER_FEED, "feed-folder would stop at once: there is no folder"),
        ("[[feeds]]\nprovider = 'tracss'\nuser = 'me'", "set feed_user and feed_password"),
        ("users_file = 'user.toml'", "track would stop at once: users_file: there is no file"),
        ("[agent]\n" + AGENT.replace('"."', '"absent"'), "agent would stop at once"),
    ],
)
def test_a_check_finds_what_would_stop_one_part(parts_of, text, words):
    parts = parts_of(text)  # `up` itself goes on, so that the other parts run and page it.
    with pytest.raises(SetupError, match=words):
        check_inputs(parts.values())


def test_a_second_up_is_refused_after_an_editor_has_replaced_the_file(tmp_path):
    (file := tmp_path / "safemargin.toml").touch()
    with settings_file.locked(file):
        file.unlink()
        file.touch()
        with pytest.raises(SetupError, match="already running"), settings_file.locked(file):
            pass


@pytest.mark.slow
def test_a_test_page_takes_the_folder_as_up_does_and_says_where_to_name_a_receiver(tmp_path):
    scaffold.create(tmp_path, "duty")
    done = run("test-page", tmp_path)
    assert (done.returncode, f"in {tmp_path}/safemargin.toml" in done.stderr) == (2, True)
