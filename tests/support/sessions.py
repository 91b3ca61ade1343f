"""Runs a whole private session in one process, with no broker."""

from collections import Counter, deque

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.operators import own_record, true_margin_m
from safemargin.assessment import Policy
from safemargin.cdm import Cdm, read_bytes
from safemargin.private.agent.participant import Participant
from safemargin.private.agent.quota import AnswerQuota
from safemargin.private.agent.records import OwnRecord, OwnRecords
from safemargin.private.coordinator.plain import PlainVerifier
from safemargin.private.coordinator.reports import private_reports
from safemargin.private.coordinator.sealed import SealedVerifier
from safemargin.private.protocol.brief import brief_for
from safemargin.private.protocol.envelope import Dropped, seal, unseal
from safemargin.private.protocol.messages import Invitation

PUBLIC = crossing(80)
BOTH = {"alpha": [own_record("alpha")], "beta": [own_record("beta")]}


def cdms(*messages):
    """Build CDMs from flat keys or from text."""
    if all(isinstance(message, Cdm) for message in messages):
        return list(messages)
    texts = (message if isinstance(message, str) else kvn(message) for message in messages)
    return [Cdm.unpack(next(read_bytes(text.encode(), "test")).outcome) for text in texts]


def _records(own):
    return own if isinstance(own, OwnRecords) else OwnRecords(map(OwnRecord, cdms(*own)))


class Session:
    """Shows each record to every party, as a topic does. `meddle` may add or replace records."""

    def __init__(
        self,
        operators,
        data=BOTH,
        public=(PUBLIC,),
        name="s1",
        peers=("alpha", "beta"),
        rounds=2000,
        sealed=False,
        quota=None,
        policy=None,
        understands=None,
    ):
        self.public, self.policy, self.sealed = cdms(*public), policy or Policy(), sealed
        service = operators.identity("service")
        brief = brief_for(self.public, self.policy, 0.01, rounds, service.registry.owners)
        if understands is not None:
            brief = brief.model_copy(update={"understands": understands})
        kind = SealedVerifier if sealed else PlainVerifier
        self.verifier = kind(service, name, tuple(data), brief)
        invitation = Invitation(operators=tuple(data), sent_unix_s=0, timeout_s=60)
        quota = quota or AnswerQuota()
        self.agents = [
            Participant(operators.identity(who), name, invitation, peers, _records(own), quota)
            for who, own in data.items()
        ]
        self.log, self.drops = [], Counter()

    def run(self, meddle=lambda record: [record]):
        queue = deque(
            [*self.verifier.briefs(), *(r for agent in self.agents for r in agent.start())]
        )
        while queue:
            self.log.append(queue.popleft())
            for record in meddle(self.log[-1]):
                for party in (self.verifier, *self.agents):
                    try:
                        queue += party.receive(record) or []
                    except Dropped as drop:
                        self.drops[drop.cause] += 1
        return self

    def received_by(self, identity):
        """Return the records that one party can open, in order."""
        return [letter for record in self.log if (letter := unseal(identity, record))]

    def results(self):
        answers = self.verifier.answers()
        reports = private_reports(self.public, answers, self.policy, 0.01, self.sealed)
        return [report.as_model() for report in reports]

    def assert_true_margins(self, height_m=80):
        (result,) = self.results()
        for margins in result.margins:
            for ours in (margins.tca_m, margins.encounter_m):
                assert (
                    ours
                    <= true_margin_m(height_m, margins.sigma) + 1e-6
                    <= ours + margins.gap_m + 1e-6
                )
            assert margins.gap_m <= 0.01
        return result


def rewriting(operators, sender, recipient, kind, rewrite, keep=False):
    """Return a `meddle` function for a party that holds its true key but sends something else."""

    author = operators.identity(sender)

    def meddle(record):
        letter = unseal(operators.identity(recipient), record)
        if not letter or (letter.header.sender, letter.header.kind) != (author.name, kind):
            return [record]
        return [
            seal(author, letter.header, rewrite(letter.payload)),
            *[record] * keep,
        ]

    return meddle
