"""Measures private sessions through Kafka: batched and single, sealed and plain."""

import time
from statistics import median

from benchmarks.rig import reference
from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.operators import (
    PRECISE,
    Operators,
    own_record,
    slow_problem,
    true_margin_m,
    without_covariance,
)
from benchmarks.streaming import fresh, stopwatch


async def started(cluster, operators, **settings):
    processes = [cluster.start("serve", *operators.serve_flags, **settings)]
    processes += [operators.start_agent(cluster, name) for name in ("alpha", "beta")]
    for process in processes:
        await process.ready()
    return processes[0]


async def per_minute(cluster, service, public):
    """Send the CDMs. Return the private results a minute, and each with its expected values."""
    rows = {row["message_id"]: row for row in reference.expected("esa")}
    began = time.perf_counter()
    await cluster.send(public)
    for count in range(0, len(public) + 1, 10):  # in steps, as each wait is bounded
        if await service.metric("safemargin_assessments_total", mode="private") >= len(public):
            break
        await service.reaches("safemargin_assessments_total", count, mode="private")
    await service.reaches("safemargin_assessments_total", len(public), mode="private")
    seconds = time.perf_counter() - began
    events = await cluster.margins(len(public), "private")
    return 60 * len(public) / seconds, [(e.body, rows[e.body["message_id"]]) for e in events]


async def lone(bootstrap, folder, operators, public):
    async with fresh(bootstrap, folder) as cluster:  # or the stopwatch would see earlier alerts
        await started(cluster, operators)
        async with stopwatch(cluster) as time_one:
            seconds = [await time_one(m.encode(), b'"mode":"private"') for m in public][1:]
    return f"median {median(seconds):.2f} s, most {max(seconds):.2f} s"


def share_within_a_centimetre(pairs):
    for pair in pairs:
        reference.assert_bounds_hold(*pair)
    return sum(reference.worst_error_m(*pair) <= 0.01 for pair in pairs) / len(pairs)


def separations_found(pairs):
    found, apart = 0, 0
    for report, row in pairs:
        is_apart = float(row["encounter_3_m"]) >= float(row["hard_body_radius_m"])
        assert "sealed" in report["flags"]
        assert report["level"] in (("concern", "watch") if is_apart else ("concern",))
        found, apart = found + (report["level"] == "watch"), apart + is_apart
    return f"{found} of {apart} separations found"


async def session_rows(bootstrap, folder):
    messages = [message.decode() for message in reference.messages("esa")]
    operators = Operators.holding_halves_of(folder, messages)
    public = [without_covariance(message, 1, 2) for message in messages]

    async with fresh(bootstrap, folder) as cluster:
        batched, pairs = await per_minute(cluster, await started(cluster, operators), public)
        share = share_within_a_centimetre(pairs)
        yield (
            "Private, 2,170 conjunctions waiting",
            f"{batched:,.0f} a minute; {share:.1%} within 1 cm",
        )
    async with fresh(bootstrap, folder) as cluster:
        service = await started(cluster, operators, session_size=1)
        single, pairs = await per_minute(cluster, service, public[::20])
        share_within_a_centimetre(pairs)
    yield "Private, every 20th of them, one in each session", f"{single:,.0f} a minute"
    yield "Private, batched over single (target ≥ 20)", f"{batched / single:.0f} times"
    alone = await lone(bootstrap, folder, operators, public[::40])
    yield "Private, a lone conjunction to its alert", alone

    operators.seal("alpha")
    async with fresh(bootstrap, folder) as cluster:
        sealed, pairs = await per_minute(cluster, await started(cluster, operators), public)
    yield "Sealed, the same 2,170", f"{sealed:,.0f} a minute; {separations_found(pairs)}"
    yield "Sealed over batched FISTA (target ≥ 1)", f"{sealed / batched:.1f} times"
    alone = await lone(bootstrap, folder, operators, public[::80])
    yield "Sealed, a lone conjunction (target < 1 s)", alone
    yield await slow_problem_row(bootstrap, folder / "slow")


async def slow_problem_row(bootstrap, folder, others=100):
    folder.mkdir()
    operators, tcas = Operators(folder), [f"2031-{100 + i}T00:00:00" for i in range(others)]
    aside = {"SAT2_Y": 0.011, "SAT2_Z": 0.011, "MISS_DISTANCE": None}  # along the relative track
    for name in PRECISE:
        operators.give(name, slow_problem(), *(own_record(name, TCA=tca) for tca in tcas))
    public = [crossing(80, TCA=tca, MESSAGE_ID=tca, **aside) for tca in tcas]
    async with fresh(bootstrap, folder) as cluster:
        service = await started(cluster, operators)
        began_ms = 1000 * time.time()
        await cluster.send([kvn(slow_problem(), *public)])
        await service.reaches("safemargin_assessments_total", others + 1, mode="private")
        *fast, slow = await cluster.margins(others + 1, "private")
    assert (slow.body["message_id"], "unconverged" in slow.body["flags"]) == ("slow", True)
    for event in fast:
        assert abs(event.body["margins"][2]["encounter_m"] - true_margin_m(80, 3)) <= 0.01
    fast_s, slow_s = ((event.record.timestamp - began_ms) / 1000 for event in (fast[-1], slow))
    return (
        f"Private, {others} conjunctions beside one that takes all 2,000 rounds",
        f"the last after {fast_s:.2f} s, which is {fast_s / slow_s:.0%} of its {slow_s:.1f} s",
    )
