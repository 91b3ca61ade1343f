"""Reading the registry and the keys, and reading them again when they change."""

import logging
import re
from itertools import count

import pytest
from prometheus_client import CollectorRegistry

from benchmarks.rig.cluster import run
from safemargin.errors import SetupError
from safemargin.private import keys
from safemargin.private.keys import Identity, public_text, read_key
from safemargin.private.protocol.envelope import Channel, Dropped, unseal
from safemargin.private.registry import SERVICE, read_registry
from safemargin.private.reloader import IdentityReloader
from tests.support.registries import edit, list_keys
from tests.support.sessions import Session


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            '["2002"]',
            '[\n"2002",\n"01001",\n"7"]',
            "line 10, .*1001 belongs to both alpha and beta",
        ),
        ('public_key = "', 'public_key = "x', "line 2, service.public_key"),
        ("objects", "object", "line 5, operators.alpha.object:"),
        ('objects = ["2002"]', "", "line 6, operators.beta.objects"),
        ("[operators.beta]", '[operators.beta]\nsealed = "no"', "line 7, operators.beta.sealed"),
        ("[operators.beta]", "[operators.beta]\nSealed = true", "line 7, operators.beta.Sealed"),
        ("[operators.beta]", '[operators."b.c"]\nown_alerts = true', "line 7, .*no dot"),
        ("[operators.beta]", '[operators."b c"]', "line 6, operators.b c"),
        ("[service]", "sealed = true\n[service]", "line 1, sealed"),
        ("[operators.beta]", "[operators.beta", "not TOML.*line 6"),
        ("[]", "[", "not TOML.*line 11"),
        ("[service]", "version = 2\n[service]", "line 1, version"),
    ],
)
def test_a_faulty_registry_is_refused_with_its_line(operators, old, new, words):
    edit(operators.registry, old, new)
    with pytest.raises(SetupError, match=words):
        read_registry(operators.registry)


def test_a_key_must_be_the_registered_one_and_nobody_elses(operators):
    beta = read_key(operators.folder / "beta.key")
    with pytest.raises(SetupError, match="does not match"):
        Identity("alpha", beta, read_registry(operators.registry))
    with pytest.raises(SetupError, match="not a secret key"):
        read_key(operators.registry)
    list_keys(operators.registry, "gamma", keys.write_new_key(operators.folder / "new"), beta)
    with pytest.raises(SetupError, match=r"line 11, .*beta and gamma have the same public key"):
        read_registry(operators.registry)


class Running:
    """A party with a copy of the registry of its own, and a clock that the test moves."""

    def __init__(self, operators, name):
        self.key = operators.folder / f"{name}.key"
        self.registry = operators.folder / f"{name}.toml"
        self.registry.write_text(operators.registry.read_text())
        self._metrics, self._clock = CollectorRegistry(), count()
        party = SERVICE if name == "service" else name
        self._reloader = IdentityReloader(party, self.key, self.registry, self._metrics)
        self.identity = self._reloader.identity

    def wait(self, seconds=7):
        for _ in range(seconds):
            if self._reloader.look(next(self._clock)):
                self._reloader.reload()
        return self.identity.registry

    @property
    def is_refusing(self):
        return self._metrics.get_sample_value("safemargin_registry_refused") == 1


def test_a_broken_emptied_or_missing_file_leaves_the_last_good_one(operators, caplog):
    caplog.set_level(logging.INFO)
    alpha = Running(operators, "alpha")
    good, text, secret = alpha.identity.registry, alpha.registry.read_text(), alpha.key.read_text()
    for damage, words in [
        (lambda: edit(alpha.registry, "objects", "objcts"), "line 5"),
        (lambda: alpha.registry.write_text(""), "is empty"),
        (lambda: alpha.registry.write_text(text.replace("alpha", "alfa")), "no operator 'alpha'"),
        (alpha.registry.unlink, "cannot read the registry"),
        (lambda: (alpha.registry.write_text(text), alpha.key.write_text("")), "not a secret key"),
    ]:
        caplog.clear()
        damage()
        assert alpha.wait(20) is good
        assert alpha.is_refusing
        assert caplog.text.count(words) == 1

    edit(alpha.registry, '["1001"]', '["1001", "90041"]')  # A bad key file holds up no launch.
    assert alpha.wait().owners["90041"] == "alpha"
    assert "alpha gains 90041" in caplog.text
    alpha.key.write_text(secret)
    alpha.wait()
    assert not alpha.is_refusing


def test_half_of_a_file_is_not_used_even_if_it_is_valid(operators):
    edit(operators.registry, "objects = []", "objects = []\nsealed = true")
    service = Running(operators, "service")
    whole = service.registry.read_text()
    service.registry.write_text(whole.removesuffix("sealed = true"))
    assert service.wait(4).seals(["gamma"])
    service.registry.write_text(whole)
    assert service.wait().seals(["gamma"])
    service.registry.write_text(whole.removesuffix("sealed = true"))
    assert not service.wait().seals(["gamma"])


def test_a_swapped_link_is_followed_and_an_open_session_keeps_its_registry(operators):
    service = Running(operators, "service")
    snapshot = service.identity.snapshot()
    edit(operators.registry, "gamma", "delta")
    (link := operators.folder / "link").symlink_to(operators.registry)
    link.replace(service.registry)
    assert list(service.wait(2).operators) == ["alpha", "beta", "delta"]
    record = Channel(snapshot, "s1", ("gamma",)).seal("gamma", "close")
    edit(operators.registry, "delta", "gamma")
    assert unseal(operators.identity("gamma"), record).header.kind == "close"


class Parties(dict):
    def identity(self, name):
        return self[name].identity


@pytest.mark.parametrize("who", ["alpha", "service"])
@pytest.mark.parametrize("order", [1, -1])
def test_sessions_work_after_each_step_of_replacing_a_key(operators, who, order):
    parties = Parties({name: Running(operators, name) for name in ("service", "alpha", "beta")})
    own, old = parties[who], read_key(parties[who].key)

    def check(party):
        party.wait()
        assert not party.is_refusing
        session = Session(parties).run()
        session.assert_true_margins()
        assert not session.drops

    new = keys.add_new_key(own.key)
    check(own)
    for party in list(parties.values())[::order]:
        list_keys(party.registry, who, new, old)
        check(party)
    keys.retire_old_key(own.key)
    check(own)
    for party in list(parties.values())[::order]:
        list_keys(party.registry, who, new)
        check(party)
    assert list(own.identity.secret_keys) == [public_text(new)]


def test_a_key_file_that_is_swapped_too_early_stops_nothing(operators, caplog):
    parties = Parties({name: Running(operators, name) for name in ("service", "alpha", "beta")})
    alpha, old = parties["alpha"], read_key(parties["alpha"].key)
    alpha.key.unlink()
    new = keys.write_new_key(alpha.key)
    alpha.wait()
    assert alpha.is_refusing
    assert "a restart would fail" in caplog.text
    for party in (parties["service"], parties["beta"], alpha):
        Session(parties).run().assert_true_margins()
        list_keys(party.registry, "alpha", new, old)
        party.wait()
    Session(parties).run().assert_true_margins()
    assert not alpha.is_refusing


def test_a_key_that_the_registry_has_dropped_opens_nothing(operators):
    alpha = Running(operators, "alpha")
    to_the_old_key = Channel(operators.identity("service"), "s1", ("alpha",)).seal("alpha", "close")
    list_keys(alpha.registry, "alpha", keys.add_new_key(alpha.key))
    alpha.wait()
    with pytest.raises(Dropped, match="forged"):  # Its thief could have made this record.
        unseal(alpha.identity, to_the_old_key)


def test_keygen_adds_and_retires_a_key_and_never_loses_the_only_one(tmp_path):
    file = tmp_path / "alpha.key"
    old = keys.write_new_key(file)
    with pytest.raises(SetupError, match="only one key"):
        keys.retire_old_key(file)
    file.chmod(0o640)
    printed = run("keygen", "--add", file).stdout.strip()
    assert re.fullmatch(r"\S{44}", printed)
    held = keys.parse_keys(file.read_text(), file)
    assert [*map(public_text, held)] == [public_text(old), printed]
    with pytest.raises(SetupError, match="retire the old one first"):
        keys.add_new_key(file)
    assert run("keygen", "--retire", file).stdout.strip() == printed
    assert (file.read_text().count("\n"), file.stat().st_mode & 0o777) == (1, 0o640)
    assert list(tmp_path.iterdir()) == [file]
