"""Measures `track`: its rate beside that of `serve`, and a board of a million conjunctions."""

import asyncio
import gzip
import json
import random
import re
import sqlite3
import time
from collections import Counter, defaultdict
from contextlib import closing
from datetime import UTC, datetime, timedelta
from itertools import cycle, islice
from statistics import median

import msgspec
from aiokafka import AIOKafkaProducer

from benchmarks.measuring import peak_memory_mb, ratio
from benchmarks.rig import reference
from benchmarks.rig.cluster import until
from benchmarks.streaming import fresh
from safemargin.assessment.model import LEVELS, iso_time
from safemargin.tracking.arrivals import arrival_in
from safemargin.tracking.database.database import Database, lock_key
from safemargin.tracking.evidence.update import short_hash
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.priority import priority_rank
from safemargin.tracking.settings import TrackSettings
from safemargin.tracking.state.batch import BATCH_SIZE, add_arrivals
from tests.support.postgres import running_postgres

UPDATES, PAGE = 20, 200
SATELLITES, CATALOGUE = 10_000, 30_000
_SECOND_DESIGNATOR = re.compile(r"(?s)(OBJECT2.*?OBJECT_DESIGNATOR *= *)(\S+)")


def real_passes():
    """Return the CDMs of each of ESA's events, as text."""
    events = defaultdict(list)
    whole = gzip.decompress((reference.folder("series") / "messages.kvn.gz").read_bytes()).decode()
    for text in re.split("(?=CCSDS_CDM_VERS)", whole)[1:]:
        events[_SECOND_DESIGNATOR.search(text)[2]].append(text)
    return list(events.values())


def rounds_of_cdms(passes, updates):
    """Yield one CDM for every pass, `updates` times over, as successive screenings would."""
    events, now = real_passes(), datetime.now(UTC)
    for turn in range(updates):
        created, cdms = now - timedelta(hours=4 * (updates - turn)), []
        for number, event in enumerate(islice(cycle(events), passes)):
            text = _SECOND_DESIGNATOR.sub(rf"\g<1>{500_000 + number}", event[turn % len(event)])
            tca = now + timedelta(hours=30, seconds=number, milliseconds=turn)
            fields = {"CREATION_DATE": iso_time(created)[:23], "TCA": iso_time(tca)[:23]}
            for key, value in (fields | {"MESSAGE_ID": f"{number}-{turn}"}).items():
                text = re.sub(rf"(?m)^{key} *=.*$", f"{key} = {value}", text, count=1)
            cdms.append((b"%d" % number, text.encode()))
        yield cdms


async def send(cluster, suffix, records):
    options = {"max_batch_size": 1 << 19, "linger_ms": 50}
    async with AIOKafkaProducer(bootstrap_servers=cluster.bootstrap, **options) as producer:
        topic = cluster.topic(suffix)
        acks = [await producer.send(topic, r[1], r[0], headers=list(r[2:])) for r in records]
        await asyncio.gather(*acks)


async def drain_rate(cluster, group, records, cdms):
    """Return the CDMs a second, from the group's first commit to its last."""
    async with cluster.admin() as admin, asyncio.timeout(600):
        first = None
        while True:
            offsets = await admin.list_consumer_group_offsets(cluster.topic(group))
            done, now = sum(entry.offset for entry in offsets.values()), time.perf_counter()
            if done >= records:
                return (records - first[0]) / (now - first[1]) * cdms / records
            first = first or (done and (done, now))
            await asyncio.sleep(0.05)


async def assessed(bootstrap, folder, passes):
    """Return the rate at which `serve` drains the passes' CDMs, and the alerts that it makes."""
    async with fresh(bootstrap, folder) as cluster:
        await send(
            cluster, "cdm", [cdm for cdms in rounds_of_cdms(passes, UPDATES) for cdm in cdms]
        )
        cluster.start("serve")
        rate = await drain_rate(cluster, "serve", passes * UPDATES, passes * UPDATES)
        return rate, await cluster.records("alerts")


async def tracking_rate(bootstrap, folder, alerts, passes, trackers=1, **settings):
    async with fresh(bootstrap, folder) as cluster:
        await send(cluster, "alerts", ((r.key, r.value, *r.headers) for r in alerts))
        started = [cluster.start("track", **settings) for _ in range(trackers)]
        rate = await drain_rate(cluster, "track", len(alerts), passes * UPDATES)
        statuses = await started[0].json("/api/conjunctions")
        assert Counter(status["updates"] for status in statuses) == {UPDATES: passes}
        return rate


async def cost_by_history(bootstrap, folder):
    """Return the CPU microseconds that an update costs the database after 1 and after 30 others."""
    async with fresh(bootstrap, folder) as cluster:
        await send(cluster, "cdm", [cdm for cdms in rounds_of_cdms(BATCH_SIZE, 31) for cdm in cdms])
        cluster.start("serve")
        await drain_rate(cluster, "serve", 31 * BATCH_SIZE, 1)
        alerts = await cluster.records("alerts")
    settings, now, rounds = TrackSettings.exactly(), datetime.now(UTC), defaultdict(list)
    for arrival in filter(None, (arrival_in(record, settings, now) for record in alerts)):
        rounds[arrival.update.created].append(arrival)
    database, costs_us = Database(f"sqlite:///{folder}/history.sqlite"), []
    database.open("benchmark", "history")
    for created in sorted(rounds):
        started = time.process_time()
        with database.writing() as connection:
            add_arrivals(connection, PagingPolicy(settings), rounds[created], now)
        costs_us.append((time.process_time() - started) / BATCH_SIZE * 1e6)
    database.close()
    return costs_us[1], costs_us[30]


def multiply(path, count):
    """Replace a database's conjunctions by `count` copies, about a made-up catalogue.

    Playing so many alerts would take ten minutes. Only the searched columns and the statuses'
    ids, names and TCAs differ between the copies.
    """
    draw, now_s = random.Random(1), time.time()
    kinds = "COSMOS {} DEB", "FENGYUN {} DEB", "CZ-{} R/B", "FLOCK {}"
    with closing(sqlite3.connect(path)) as db:
        db.executescript(
            "PRAGMA journal_mode=OFF; PRAGMA synchronous=OFF; PRAGMA cache_size=-500000"
        )
        db.row_factory = sqlite3.Row
        patterns = [dict(row) for row in db.execute("SELECT * FROM conjunctions")]
        indexes = db.execute(
            "SELECT name, sql FROM sqlite_master WHERE name LIKE 'conjunctions_%'"
        ).fetchall()
        for name, _ in indexes:
            db.execute(f"DROP INDEX {name}")
        db.executescript("DELETE FROM conjunctions; DELETE FROM tallies")
        tallies, statuses = Counter(), [json.loads(row["status"]) for row in patterns]

        def copies():
            for number, row, status in zip(range(count), cycle(patterns), cycle(statuses)):
                own, other = draw.randrange(SATELLITES), draw.randrange(CATALOGUE)
                designators = str(100_000 + own), str(200_000 + other)
                names = f"STARLINK-{own}", kinds[other % 4].format(other)
                tca_s, new_id = round(now_s + draw.uniform(-6, 7) * 86_400), short_hash(number)
                objects = [
                    {"designator": d, "name": n} for d, n in zip(designators, names, strict=True)
                ]
                tca = datetime.fromtimestamp(tca_s, UTC)
                priority = status["priority"] if tca_s > now_s else None
                changed = {"id": new_id, "objects": objects, "tca": tca, "priority": priority}
                searched = {"first_name": names[0].lower(), "second_name": names[1].lower()}
                state = f"{status['level']} {priority} {row['handling']}"
                tallies.update([("state", state), *searched.items()])
                yield tuple(
                    (
                        row
                        | searched
                        | dict.fromkeys(
                            ("tca_s", "first_tca_s", "last_tca_s", "kept_from_s"), tca_s
                        )
                        | {
                            "id": new_id,
                            "priority": priority_rank(priority),
                            "review_s": tca_s if priority else None,
                            "pair_key": lock_key(":".join(designators)),
                            "low_designator": designators[0],
                            "high_designator": designators[1],
                            "status": msgspec.json.encode(status | changed).decode(),
                        }
                    ).values()
                )

        marks = ", ".join("?" * len(patterns[0]))
        db.executemany(f"INSERT INTO conjunctions VALUES ({marks})", copies())
        db.executemany(
            "INSERT INTO tallies VALUES (?, ?, ?)", ((*k, n) for k, n in tallies.items())
        )
        for _, sql in indexes:
            db.execute(sql)
        db.commit()


async def timed_start(cluster, **settings):
    """Start a tracker three times. Return the last, and the median seconds until one was ready."""
    seconds = []
    for is_last in (False, False, True):
        since = time.perf_counter()
        tracker = await cluster.start("track", **settings).ready()
        seconds.append(time.perf_counter() - since)
        if not is_last:
            await tracker.terminate()
    return tracker, median(seconds)


async def page_ms(tracker, query=""):
    seconds = []
    for _ in range(11):
        since = time.perf_counter()
        status, _ = await tracker.get(f"/api/conjunctions?limit={PAGE}&object={query}")
        seconds.append(time.perf_counter() - since)
        assert status == 200
    return median(seconds) * 1e3


async def large_board_rows(bootstrap, folder, alerts, count):
    path = folder / "large.sqlite"
    firsts = [r for r in alerts if re.search(rb'"message_id":"\d+-0"', r.value)]
    async with fresh(bootstrap, folder) as cluster:
        tracker, empty_s = await timed_start(cluster, database=f"sqlite:///{path}")
        await send(cluster, "alerts", ((r.key, r.value, *r.headers) for r in firsts))
        await until(lambda: has_committed(cluster, len(firsts)))
        await tracker.terminate()
        await asyncio.to_thread(multiply, path, count)

        tracker, restart_s = await timed_start(cluster, database=f"sqlite:///{path}")
        assert await tracker.metric("safemargin_conjunctions") == count
        page = await tracker.json(f"/api/conjunctions?limit={PAGE}")
        order = [(LEVELS.index(s["level"]), datetime.fromisoformat(s["tca"])) for s in page]
        assert (len(page), order) == (PAGE, sorted(order))
        plain_ms = await page_ms(tracker)
        words = "starlink-1234", "starlink-123", "starlink-12", "deb", "starlink", "nothing"
        searches = [f"`{word}` {await page_ms(tracker, word):.0f} ms" for word in words]
        await send(cluster, "alerts", ((r.key, r.value, *r.headers) for r in alerts[:10_000]))
        await until(lambda: has_committed(cluster, len(firsts) + len(alerts[:10_000])))
        peak_mb = peak_memory_mb(tracker.popen.pid)
    size_gb = path.stat().st_size / 1e9
    path.unlink()
    board = f"`track` on SQLite, {count:,} conjunctions"
    yield (
        f"{board}: peak memory",
        f"{peak_mb:.0f} MB (target: 300), beside a file of {size_gb:.1f} GB",
    )
    yield f"{board}: a page of {PAGE}", f"{plain_ms:.0f} ms (target: 50)"
    yield f"{board}: a search by name", f"{', '.join(searches)} (target: 50)"
    yield (
        f"{board}: a restart",
        f"{restart_s:.1f} s, {restart_s / empty_s:.2f} times an empty start (target: under 2)",
    )


async def has_committed(cluster, records):
    return await cluster.committed("track") >= records


async def tracker_rows(bootstrap, folder, count=1_000_000, passes=1000):
    served, tracked = [], []
    for _ in range(7):  # `serve` takes under two seconds, so one turn's rate varies much.
        serve_rate, alerts = await assessed(bootstrap, folder, passes)
        served.append(serve_rate)
        tracked.append(await tracking_rate(bootstrap, folder, alerts, passes))
    yield (
        f"`track` on SQLite, {passes:,} real passes of {UPDATES} updates",
        f"{median(tracked):,.0f} /s, {ratio(tracked, served)} of `serve`'s "
        f"{median(served):,.0f} /s (target: 0.17)",
    )
    one, two = [], []
    with running_postgres(durable=True) as server:
        for trackers, rates in [(1, one), (2, two)] * 3:
            url = server.new_database()
            rates.append(
                await tracking_rate(bootstrap, folder, alerts, passes, trackers, database=url)
            )
    yield (
        "the same on PostgreSQL",
        f"{median(one):,.0f} /s with one tracker, and {median(two):,.0f} /s with two: "
        f"{ratio(two, one)} times",
    )
    short_us, long_us = await cost_by_history(bootstrap, folder)
    yield (
        "CPU time to decide and store an update",
        f"{short_us:.0f} µs after 1 update, {long_us:.0f} µs after 30",
    )
    async for row in large_board_rows(bootstrap, folder, alerts, count):
        yield row
