"""The users file and `adduser`."""

import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.rig.cluster import run
from safemargin.errors import SetupError
from safemargin.users import Users, add_user


def test_adduser_prints_a_token_that_the_private_file_does_not_hold(tmp_path):
    file = tmp_path / "users.toml"
    token = run("adduser", file, "night shift é").stdout.split()[-1]
    assert token[3:] not in file.read_text()
    assert (file.stat().st_mode & 0o777, tomllib.loads(file.read_text())["version"]) == (0o600, 1)
    users = Users(file)
    assert users.name_of(token) == users.name_of(token.encode()) == "night shift é"
    stored_hash = tomllib.loads(file.read_text())["users"]["night shift é"]
    assert {users.name_of(wrong) for wrong in ("", token[:-1], stored_hash, "\udcff")} == {None}


def test_a_running_check_follows_every_change_to_the_file(tmp_path, caplog):
    file = tmp_path / "users.toml"
    old, users = add_user(file, "duty"), Users(file)
    with pytest.raises(SetupError, match="--replace"):
        add_user(file, "duty")
    new, other = add_user(file, "duty", replace=True), add_user(file, "backup")
    assert [users.name_of(token) for token in (old, new, other)] == [None, "duty", "backup"]
    lines = file.read_text().splitlines()
    file.write_text("\n".join(lines)[:-5])
    assert [users.name_of(new), users.name_of(new)] == [None, None]
    assert caplog.text.count("No user can log in") == 1
    file.write_bytes(("\ufeff" + "\r\n".join(lines[:-1])).encode())  # As Notepad saves it.
    assert [users.name_of(new), users.name_of(other)] == ["duty", None]


def test_users_who_are_added_at_once_are_all_kept(tmp_path):
    file, names = tmp_path / "users.toml", [f"user{n}" for n in range(8)]
    with ThreadPoolExecutor(8) as pool:
        tokens = list(pool.map(lambda name: add_user(file, name), names))
    assert list(map(Users(file).name_of, tokens)) == names
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize(
    ("content", "name", "words"),
    [
        ("http_port = 8080\n", "duty", "is not a users file"),
        ("version = 2\n", "duty", "needs a later safemargin"),
        ('version = 1\n[users]\nduty = "a password"\n', "backup", "the line of 'duty'"),
        ("", 'a"\nb', "cannot be a user's name"),
        ("", "", "cannot be a user's name"),
    ],
)
def test_a_wrong_file_or_name_is_refused_and_nothing_is_written(tmp_path, content, name, words):
    (file := tmp_path / "file").write_text(content)
    with pytest.raises(SetupError, match=words):
        add_user(file, name)
    assert file.read_text() == content
