"""Talks to the WebSocket example at the given URL, and prints what it saw as JSON."""

import asyncio
import json
import os
import sys

import websockets


async def main(url):
    seen = {}
    async with websockets.connect(url, max_size=None) as echo:
        await echo.send("héllo ✓")
        seen["text"] = await echo.recv()
        data = os.urandom(4 << 20)
        await echo.send(data)
        seen["binary"] = await echo.recv() == data
        await echo.send(["one ", "two"])
        seen["fragments"] = await echo.recv()
        await (await echo.ping())
    seen["closeCode"] = echo.close_code

    async with websockets.connect(f"{url}/broadcast") as first, websockets.connect(f"{url}/broadcast") as second:
        await first.send("to all")
        seen["broadcast"] = [await first.recv(), await second.recv()]
    print(json.dumps(seen))


asyncio.run(main(sys.argv[1]))
