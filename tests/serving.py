"""`qpinn serve` in a process of its own, and requests to it."""

import http.client
import json
import subprocess
import sys
import time
from urllib.parse import urlencode, urlsplit

import numpy as np
import pandas as pd

RETIREE = {"age": "70", "wealth": "500k", "pension": "20,000", "last_age": "90"}
SLOW_EXAMPLE = "pde-control-100"


class Server:
    def __init__(self, folder, port=0):
        command = [sys.executable, "-m", "qpinn", "serve", "--no-browser", "--folder", folder, "--port", str(port)]
        self.folder = folder
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        self.address = self.process.stdout.readline().strip()
        self.port, self.token = urlsplit(self.address).port, self.address.partition("token=")[2]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        # This waits for the workers too, as they share the pipe.
        assert "Traceback" not in self.process.communicate(timeout=30)[1]

    def request(self, method, path, body=None, headers=None, **query):
        """The status, and the body as JSON if it is that."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        try:
            sent = json.dumps(body) if isinstance(body, dict) else body
            connection.request(method, f"{path}?{urlencode({'token': self.token} | query)}", sent, headers or {})
            with connection.getresponse() as response:
                content = response.read()
        finally:
            connection.close()
        return response.status, json.loads(content) if "json" in response.getheader("content-type") else content

    def new(self, task, example="", **values):
        work = Work(self, self.request("POST", "/works", {"task": task, "example": example})[1]["id"])
        assert work.change(**values)["refused"] == {}
        return work


class Work:
    def __init__(self, server, name):
        self.server, self.path, self.folder = server, f"/works/{name}", server.folder / name
        self.address = f"{server.address}#{name}"

    def ask(self, method, rest="", body=None, **query):
        status, answer = self.server.request(method, self.path + rest, body, **query)
        assert status == 200, answer
        return answer

    def change(self, **values):
        old = self.ask("GET")["values"]
        return self.ask("PATCH", body={name: [old[name], value] for name, value in values.items()})

    def when(self, holds):
        deadline = time.monotonic() + 90
        while not holds(state := self.ask("GET")):
            assert time.monotonic() < deadline, state
            time.sleep(0.05)
        return state

    def at_rest(self):
        return self.when(lambda state: not state["isBusy"])

    def solve(self):
        self.ask("POST", "/solve")
        return self.at_rest()

    def summary(self):
        return json.loads(self.ask("GET", "/downloads/summary.json"))


def prices(names=("stocks", "bonds", "gold")):
    """Fifteen years of made-up months, as the text of a file."""
    returns = np.random.default_rng(1).normal([0.008, 0.003, 0.005], [0.045, 0.015, 0.05], (180, 3))
    dates = pd.date_range("2000-01-31", periods=180, freq="ME", name="Date")
    return pd.DataFrame(100 * np.exp(returns.cumsum(axis=0)), dates, names).round(3).to_csv()
