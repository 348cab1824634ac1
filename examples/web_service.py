"""A small JSON service round a saved predictor: `python examples/web_service.py model.scmc`.

    GET  /health
    POST /predict    {"users": [1, 2], "item": 50, "strategy": "average"}
    POST /recommend  {"users": [1, 2], "top": 5, "exclude": [50]}
    POST /update     {"ratings": [{"user": 944, "item": 50, "rating": 4}]}

It has no authentication, and its answers reveal ratings. So it listens on the loopback interface
unless told otherwise; put a proxy that checks callers in front of it.
"""

import argparse
import json
import math
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import pandas as pd

from scmc_torch import GroupPredictor, InputError, Ratings, ScmcWarning, UnknownIdError, load
from scmc_torch.updating import can_update

MAX_BODY_BYTES = 1 << 20

Json = dict[str, Any]


class Refusal(Exception):
    def __init__(self, status: HTTPStatus, message: str) -> None:
        super().__init__(message)
        self.status = status


def is_id(value: Any) -> bool:
    return type(value) in (int, str)


def is_ids(value: Any) -> bool:
    return is_id(value) or (type(value) is list and all(map(is_id, value)))


def is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300  # false for NaN


ID = is_id, "an id"
IDS = is_ids, "a list of ids"
NUMBER = is_number, "a finite number"
FLAG = (lambda value: type(value) is bool), "true or false"
TEXT = (lambda value: type(value) is str), "a text"
KINDS: dict[str, tuple[Callable[[Any], bool], str]] = {
    **dict.fromkeys(["user", "item"], ID),
    **dict.fromkeys(["users", "candidates", "exclude"], IDS),
    **dict.fromkeys(["rating", "alpha", "top", "at_least", "everyone_at_least"], NUMBER),
    **dict.fromkeys(["one_sided", "include_rated", "favourites"], FLAG),
    **dict.fromkeys(["strategy", "rank_by"], TEXT),
    "time": (lambda value: is_number(value) or type(value) is str, "a number or a date"),
    "ratings": (lambda value: type(value) is list and len(value) > 0, "a list that is not empty"),
}


def checked(body: Any, required: list[str], optional: list[str]) -> Json:
    """The fields of a JSON object. A misspelt one is refused, so that it is not just ignored."""
    if not isinstance(body, dict):
        raise InputError(f"expected a JSON object with {', '.join(required)}")
    for name in required:
        if name not in body:
            raise InputError(f"the field {name!r} is missing")
    for name, value in body.items():
        if name not in required + optional:
            raise InputError(f"unknown field {name[:50]!r}; use {', '.join(required + optional)}")
        fits, description = KINDS[name]
        if not fits(value):
            raise InputError(f"the field {name!r} must be {description}")
    return dict(body)


def records(frame: pd.DataFrame) -> list[Json]:
    """The rows. A bound that says nothing is null, as JSON has no infinity."""
    bounds = frame[["lower", "upper"]]
    says_something = (bounds.abs() < math.inf) & ~frame[["unbounded"]].to_numpy()
    return list(
        frame.assign(**bounds.astype(object).where(says_something, None)).to_dict("records")
    )


@contextmanager
def own_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings. Only one thread at a time may be inside."""
    caught: list[str] = []
    thread = threading.current_thread()
    show = warnings.showwarning

    def sort(message: Any, *rest: Any) -> None:
        if threading.current_thread() is thread:
            caught.append(str(message))
        else:
            show(message, *rest)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ScmcWarning)
        warnings.showwarning = sort  # type: ignore[assignment]
        yield caught


class Service:
    """The routes. A request reads `predictor` once, so an update never changes it halfway."""

    def __init__(self, predictor: GroupPredictor, save_to: str | None = None) -> None:
        self.predictor = predictor
        self.save_to = save_to
        self.updating = threading.Lock()  # or one of two updates at once would be lost
        self.routes: dict[str, tuple[str, Callable[[Any], Json]]] = {
            "/health": ("GET", self.health),
            "/predict": ("POST", self.predict),
            "/recommend": ("POST", self.recommend),
            "/update": ("POST", self.update),
        }

    def health(self, body: None = None) -> Json:
        predictor = self.predictor
        sizes = {"users": len(predictor.user_ids), "items": len(predictor.item_ids)}
        return sizes | {"group_size": predictor.group_size}

    def predict(self, body: Any) -> Json:
        fields = checked(body, ["users", "item"], ["strategy", "alpha", "include_rated"])
        predictor = self.predictor
        ask = predictor.predict_aggregate if "strategy" in fields else predictor.predict
        region = ask([fields.pop("users")], [fields.pop("item")], **fields)
        assert region.terms is not None
        return {
            "regions": records(region.to_frame(titles=True).drop(columns="group")),
            "guarantee": region.terms.to_dict(),
            "note": region.guarantee,
        }

    def recommend(self, body: Any) -> Json:
        options = ["top", "strategy", "alpha", "one_sided", "candidates", "exclude"]
        options += ["at_least", "everyone_at_least", "rank_by", "include_rated"]
        picks = self.predictor.recommend(**checked(body, ["users"], options))
        return {"picks": records(picks)} | {key: picks.attrs[key] for key in ("guarantee", "note")}

    def update(self, body: Any) -> Json:
        options = checked(body, ["ratings"], ["favourites"])
        given = options.pop("ratings")
        rows = [checked(row, ["user", "item", "rating"], ["time"]) for row in given]
        if not can_update(self.predictor.layer):
            raise Refusal(HTTPStatus.CONFLICT, "this model cannot take in ratings; fit it again")
        with self.updating, own_warnings() as caught:
            updated = self.predictor.update(Ratings.from_frame(pd.DataFrame(rows)), **options)
            if self.save_to is not None:
                updated.save(self.save_to)
            self.predictor = updated
            return self.health() | {"warnings": caught}


class Handler(BaseHTTPRequestHandler):
    server: "Server"
    timeout = 30  # seconds, so that a client that stalls does not hold a thread for ever

    def respond(self) -> None:
        try:
            status, answer = HTTPStatus.OK, self.answer()
        except Refusal as refusal:
            status, answer = refusal.status, {"error": str(refusal)}
        except UnknownIdError as error:
            status, answer = HTTPStatus.NOT_FOUND, {"error": str(error)}
        except InputError as error:
            status, answer = HTTPStatus.BAD_REQUEST, {"error": str(error)}
        except Exception:
            traceback.print_exc()
            status, answer = HTTPStatus.INTERNAL_SERVER_ERROR, {"error": "see the server's log"}
        content = json.dumps(answer, allow_nan=False).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        if status == HTTPStatus.METHOD_NOT_ALLOWED:
            self.send_header("Allow", "POST" if self.command == "GET" else "GET")
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = respond

    def answer(self) -> Json:
        content = self.content() if self.command == "POST" else None
        routes = self.server.service.routes
        path = self.path.partition("?")[0]
        if path not in routes:
            raise Refusal(HTTPStatus.NOT_FOUND, f"the routes are {', '.join(routes)}")
        method, route = routes[path]
        if method != self.command:
            raise Refusal(HTTPStatus.METHOD_NOT_ALLOWED, f"use {method} for {path}")
        if content is None:
            return route(None)
        # A form on a web page cannot send this type, so it cannot post here unasked.
        if self.headers.get_content_type() != "application/json":
            raise Refusal(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "send Content-Type: application/json")
        try:
            body = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise InputError(f"the body is not JSON: {error}") from None
        return route(body)

    def content(self) -> bytes:
        length = self.headers.get("Content-Length", "")
        if not length.isdecimal():
            raise Refusal(HTTPStatus.LENGTH_REQUIRED, "send a Content-Length")
        if len(length) > 20 or int(length) > MAX_BODY_BYTES:
            limit = f"a body is limited to {MAX_BODY_BYTES:,} bytes"
            raise Refusal(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, limit)
        try:
            return self.rfile.read(int(length))
        except TimeoutError:
            raise Refusal(HTTPStatus.REQUEST_TIMEOUT, "the body did not arrive") from None


class Server(ThreadingHTTPServer):
    """One thread for each request. Port 0 picks a free one."""

    request_queue_size = 128

    def __init__(self, service: Service, port: int = 8000, host: str = "127.0.0.1") -> None:
        super().__init__((host, port), Handler)
        self.service = service


def main() -> None:
    parser = argparse.ArgumentParser(description="Serve a saved predictor as JSON.")
    parser.add_argument("model", help="a file that scmc fit or GroupPredictor.save wrote")
    parser.add_argument("--port", type=int, default=8000)
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--save-to", help="where to save after each update; nowhere by default")
    arguments = parser.parse_args()
    service = Service(load(arguments.model), arguments.save_to)
    with Server(service, arguments.port, arguments.host) as server, suppress(KeyboardInterrupt):
        print(f"Serving on http://{arguments.host}:{server.server_port}", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    main()
