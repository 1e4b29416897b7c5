"""Uses the HTTP proxy on the given port as Python programs do, and prints what it saw as JSON."""

import asyncio
import http.client
import json
import sys

import websockets

PORT = int(sys.argv[1])
LARGE = b"x" * (16 << 20)


def ask(method, path, body=None):
    """Sends all of the request, and only then reads."""
    conn = http.client.HTTPConnection("127.0.0.1", PORT, timeout=50)
    conn.request(method, path, body)
    return conn.getresponse()


def outcome(method, path, body=None):
    response = ask(method, path, body)
    try:
        data = response.read()
    except http.client.IncompleteRead:
        return "cut off"
    return f"{response.status} {data.decode() if len(data) < 100 else len(data)}"


async def echo():
    async with websockets.connect(f"ws://127.0.0.1:{PORT}/") as socket:
        await socket.send("héllo")
        return await socket.recv()


events = ask("GET", "/events")
seen = {"event": events.readline().decode()}
events.close()
for path in ("/count", "/accept", "/refuse", "/answer-at-length", "/die-in-upload"):
    seen[path] = outcome("POST", path, LARGE)
seen["chunked"] = outcome("POST", "/count", iter([LARGE, b"y"]))
for path in ("/die-at-once", "/die-in-head", "/die-in-body", "/die-in-chunks"):
    seen[path] = outcome("GET", path)
seen["websocket"] = asyncio.run(echo())
print(json.dumps(seen))
