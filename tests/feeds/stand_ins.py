"""Providers on loopback, after their documentation. No real one is ever contacted."""

import asyncio
import json
import secrets
import ssl
from datetime import UTC, datetime, timedelta

import trustme
from aiohttp import BasicAuth, web

from benchmarks.rig.cdms import crossing, kvn

USER, PASSWORD = "flight@example.invalid", "correct horse & battery"
OPERATOR = "3fa85f64-0000-4000-8000-000000000001"
WEB_PAGE = "<!DOCTYPE html>\n<html><body>Down for maintenance</body></html>"


def numbered(number, **changes):
    return crossing(
        **{"MESSAGE_ID": f"M-{number}", "SAT2_OBJECT_DESIGNATOR": 5000 + number} | changes
    )


class StandIn:
    """`faults` are played one to a query for CDMs, in order. None lets a query through."""

    tls, path, empty_status = None, "", 204

    def __init__(self):
        self.rows, self.faults, self.queries, self.logins = [], [], [], 0
        self.sessions, self.served = set(), 0
        self.login_reply = None  # if set, the answer to the next login
        self.side_status = None  # if set, the answer to each look-up of what-ifs
        self.side_text = ""  # the body of that answer
        self.is_hanging, self._closing = asyncio.Event(), asyncio.Event()
        self.settings = {"feed_user": USER, "feed_password": PASSWORD}

    async def __aenter__(self):
        app = web.Application()
        app.add_routes(self.routes())
        self._runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", 0, ssl_context=self.tls).start()
        scheme, port = "https" if self.tls else "http", self._runner.addresses[0][1]
        self.url = f"{scheme}://127.0.0.1:{port}{self.path}"
        return self

    async def __aexit__(self, *_):
        self._closing.set()
        await self._runner.cleanup()

    def new_session(self):
        self.sessions.add(session := secrets.token_hex(8))
        return session

    async def answer(self, request, query, text, count):
        self.queries.append(query)
        fault, body = self.faults.pop(0) if self.faults else None, text.encode()
        if fault in ("dropped", "hang"):
            response = web.StreamResponse(headers={"Content-Length": str(len(body) + 1)})
            await response.prepare(request)
            await response.write(body[: len(body) // 2])
            if fault == "hang":
                self.is_hanging.set()
                await self._closing.wait()
            elif request.transport:
                request.transport.close()
            return response
        if fault == "expired":
            self.sessions.clear()
            return web.json_response({"error": "You must be logged in"}, status=401)
        if fault == "rate_limit":
            return self.rate_limit()
        if fault == "error":
            return web.json_response({"error": f"no luck for {USER}:{PASSWORD}"}, status=500)
        if fault == "html":
            return web.Response(text=WEB_PAGE, content_type="text/html")
        if fault == "cut":  # as a proxy would pass it on: well framed, but short
            return web.Response(body=body[: len(body) * 2 // 3 - len(self.queries)])
        if fault is not None:
            return fault
        self.served += count
        return web.Response(body=body, status=200 if body else self.empty_status)


class SpaceTrack(StandIn):
    name = "space-track"

    def add(self, number, inserted=None, **changes):
        inserted = inserted or datetime.now(UTC) - timedelta(hours=4)
        keys = {"CDM_ID": str(900_000 + 7 * number), "INSERT_EPOCH": f"{inserted:%F %T}"}
        self.rows.append(row := keys | numbered(number, **changes))
        return self._text(row).encode()

    def _text(self, row):
        return json.dumps(row, separators=(",", ":")).replace("/", "\\/")

    def routes(self):
        return [
            web.post("/ajaxauth/login", self._login),
            web.get("/ajaxauth/logout", self._logout),
            web.get("/expandedspacedata/query/class/cdm/{query:.*}", self._query),
        ]

    def rate_limit(self):
        return web.Response(status=500, text="You've violated your query rate limit.")

    async def _login(self, request):
        self.logins += 1
        if (reply := self.login_reply) is not None:
            self.login_reply = None
            return reply
        if dict(await request.post()) != {"identity": USER, "password": PASSWORD}:
            return web.json_response({"Login": "Failed"})
        response = web.json_response("")
        response.set_cookie("chocolatechip", self.new_session())
        return response

    async def _logout(self, request):
        self.sessions.discard(request.cookies.get("chocolatechip"))
        return web.json_response("Successfully logged out")

    async def _query(self, request):
        if request.cookies.get("chocolatechip") not in self.sessions:
            return web.json_response({"error": "You must be logged in"}, status=401)
        parts = request.match_info["query"].split("/")
        query = dict(zip(map(str.upper, parts[::2]), parts[1::2], strict=True))
        assert (query["ORDERBY"], query["FORMAT"]) == ("CDM_ID asc", "json")
        rows = sorted(
            (row for row in self.rows if all(_holds(row.get(k), v) for k, v in query.items())),
            key=lambda row: int(row["CDM_ID"]),
        )[: int(query["LIMIT"])]
        return await self.answer(request, query, f"[{','.join(map(self._text, rows))}]", len(rows))


def _holds(value, condition):
    def parsed(text):
        return int(text) if text.isdigit() else text.replace("T", " ")

    if value is None:
        return True
    if condition.startswith(">"):
        return parsed(value) > parsed(condition[1:])
    if "--" in condition:
        low, high = map(parsed, condition.split("--"))
        return low <= parsed(value) <= high
    return parsed(value) in map(parsed, condition.split(","))


class Tracss(StandIn):
    name = "tracss"

    def __init__(self):
        super().__init__()
        self.ocms = {}

    def add(self, number, **changes):
        """Its counter is shared with other operators, so ours are few and far from 0."""
        self.rows.append((40_000_000 + 37 * number, text := kvn(numbered(number, **changes))))
        return text.encode()

    def routes(self):
        return [
            web.post("/oauth2/aus1358llxDldKxE80j7/v1/token", self._token),
            web.get("/metadata/v2/tracssCdm", self._query),
            web.get("/metadata/v2/ocm", self._ocms),
        ]

    def rate_limit(self):
        return web.Response(status=429, headers={"Retry-After": "1"})

    async def _token(self, request):
        self.logins += 1
        if (reply := self.login_reply) is not None:
            self.login_reply = None
            return reply
        login = BasicAuth.decode(request.headers["Authorization"])
        if (login.login, login.password) != (USER, PASSWORD):
            return web.json_response({"error": "invalid_client"}, status=401)
        grant = {"grant_type": "client_credentials", "scope": "tracssusername"}
        assert dict(await request.post()) == grant
        return web.json_response({"access_token": self.new_session(), "expires_in": 86400})

    async def _query(self, request):
        if request.headers.get("Authorization", "").removeprefix("Bearer ") not in self.sessions:
            return web.Response(status=401)
        query, size = dict(request.query), int(request.query["size"])
        assert (query["sort"], query["format"], size <= 5000) == ("counter,ASC", "KVN", True)
        rows = [text for n, text in sorted(self.rows) if _holds(str(n), query["counter"])]
        if organization := query.get("operatorOrganization"):
            rows = [text for text in rows if any(o in text for o in organization.split(","))]
        rows = rows[int(query["page"]) * size :][:size]
        return await self.answer(request, query, "".join(rows), len(rows))

    async def _ocms(self, request):
        if self.side_status or "?" in request.query["messageId"]:
            return web.Response(status=self.side_status or 400, text=self.side_text)
        known = (self.ocms.get(name) for name in request.query["messageId"].split(","))
        found = [{"TRAJ_BASIS": ocm} if isinstance(ocm, str) else ocm for ocm in known if ocm]
        return web.json_response(found) if found else web.Response(status=204)


class Starlink(StandIn):
    name, path, page_rows = "starlink", "/api", 500

    def __init__(self, folder):
        super().__init__()
        self.trajectories, self.era, self.lost = [], 0, set()
        self.file_statuses = {}
        authority = trustme.CA()
        self.tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self.tls.verify_mode = ssl.CERT_REQUIRED
        authority.configure_trust(self.tls)
        authority.issue_cert("127.0.0.1").configure_cert(self.tls)
        client = authority.issue_cert("operator.example.invalid")
        self.settings = {"feed_user": OPERATOR}
        for name, pem in (
            ("ca", authority.cert_pem),
            ("cert", client.cert_chain_pems[0]),
            ("key", client.private_key_pem),
        ):
            pem.write_to_path(folder / f"{name}.pem")
            self.settings[f"feed_{name}_file"] = folder / f"{name}.pem"

    def add(self, number, **beside):
        file = kvn(numbered(number)).replace("\n", "\r\n")
        created = f"{datetime.now(UTC):%FT%T}Z"
        row = {"id": f"cdm-{number}", "creation_time": created, "file": file, "is_active": True}
        self.rows.append(row | {"trajectory1_id": "flown", "trajectory2_id": "theirs"} | beside)
        return file.encode()

    def screen(self, file, source="operator_ephemeris", **beside):
        """Add a CDM to the one event. It replaces those with the same source."""
        for row in self.rows:
            row["is_active"] &= row["trajectory2_source"] != source
        sources = {"trajectory1_source": "operator_ephemeris", "trajectory2_source": source}
        self.add(len(self.rows), **{"file": file, "event_id": "event"} | sources | beside)
        return self.rows[-1]

    def routes(self):
        return [
            web.get("/api/v2/cdm", self._query),
            web.get("/api/v1/cdm/{id}", self._one),
            web.get("/api/v1/trajectory", self._trajectories),
            web.get("/api/v1/operator", self._operators),
        ]

    def rate_limit(self):
        return web.json_response({"error": "slow down"}, status=503)

    def _page(self, rows, query):
        era, start = map(int, query.get("token", f"{self.era}-0").split("-"))
        if era != self.era:
            error = json.dumps({"error": "too old", "error_type": "pagination_too_old"})
            raise web.HTTPBadRequest(text=error)
        rows = rows[start:][: self.page_rows]
        return {"result": rows or None, "token": f"{era}-{start + len(rows)}"}

    async def _query(self, request):
        query = dict(request.query)
        assert query["operator1_id"] == OPERATOR
        rows = [r for r in self.rows if r["creation_time"] >= query.get("min_creation_time", "")]
        if query.get("only_active") == "true":
            rows = [row for row in rows if row["is_active"]]
        if query.get("include_cdm_file") == "true":
            assert query["format"] == "kvn"
        else:
            rows = [row | {"file": ""} for row in rows]
        page = self._page(rows, query)
        return await self.answer(request, query, json.dumps(page), len(page["result"] or ()))

    async def _one(self, request):
        if (name := request.match_info["id"]) in self.lost:
            raise web.HTTPNotFound
        if name in self.file_statuses:
            return web.Response(status=self.file_statuses[name], text=self.side_text)
        return web.Response(text=kvn(numbered(int(name.removeprefix("cdm-")))))

    async def _trajectories(self, request):
        if self.side_status:
            return web.Response(status=self.side_status, text=self.side_text)
        rows = [t for t in self.trajectories if t["upload_type"] == request.query["upload_type"]]
        return web.json_response(self._page(rows, request.query))

    async def _operators(self, request):
        return web.json_response(
            [{"id": "other", "name": "Beta"}, {"id": OPERATOR, "name": "Alpha"}]
        )


def stand_in_for(name, folder):
    return Starlink(folder) if name == "starlink" else {"tracss": Tracss}.get(name, SpaceTrack)()
