"""The real daemon in a process of its own, seen as a client and as systemd see it."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import tomli_w
from support import COMMAND, run_command

from robot_runtime.telemetry import Client

HERE = Path(__file__).parent
PATIENCE = 60.0
COMPILING = 600.0


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def wait_until(condition, seconds=PATIENCE, explain=lambda: ""):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain\n{explain()}"
        time.sleep(0.02)
    return result


def site_package(folder, driver="scripted_driver:Scripted", source=HERE):
    """Variables under which a driver is found as `scripted`, as in a site's own package."""
    record = folder / "site" / "site_drivers-1.dist-info"
    record.mkdir(parents=True, exist_ok=True)
    (record / "METADATA").write_text("Name: site-drivers\nVersion: 1\n")
    (record / "entry_points.txt").write_text(f"[robot_runtime.drivers]\nscripted = {driver}\n")
    return {"PYTHONPATH": f"{record.parent}:{source}", "SWITCHES": str(folder)}


class Running:
    """With `faulty`, it starts through `faulty_daemon.py`, whose faults `switch` turns on."""

    def __init__(self, folder, settings, faulty=False, environment=(), command=None, **keys):
        folder.mkdir(exist_ok=True)
        self.folder, self.config = folder, folder / "robot.toml"
        settings = {"telemetry": {"bind": free_address()}, **settings}
        settings["log"] = {"min_free_mb": 0, **settings.get("log", {})}
        self.config.write_text(tomli_w.dumps(settings))
        self.address = settings["telemetry"]["bind"]
        self.logs = Path(settings["log"].get("directory", folder / "logs"))
        self.received = {"pose": [], "map": [], "health": [], "event": [], "grid": []}
        self.notices, self.lines = [], []
        self._done = threading.Event()
        self._systemd = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._systemd.bind("")  # the kernel picks an abstract name
        self._systemd.settimeout(0.05)
        self.client = Client(self.address, **keys)
        script = [sys.executable, str(HERE / "faulty_daemon.py")]
        self.process = subprocess.Popen(
            [*(command or (script if faulty else [COMMAND])), "run", str(self.config)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env={
                **os.environ,
                **site_package(folder),
                "STATE_DIRECTORY": str(folder),
                "NOTIFY_SOCKET": "@" + self._systemd.getsockname()[1:].decode(),
                "WATCHDOG_USEC": "400000",
                **dict(environment),
            },
        )
        jobs = self._listen, self._hear_notices, self._read_output
        self._threads = [threading.Thread(target=job, daemon=True) for job in jobs]
        for thread in self._threads:
            thread.start()

    @property
    def poses(self):
        return list(self.received["pose"])

    @property
    def frames(self):
        return [pose for pose in self.poses if not pose["predicted"]]

    @property
    def output(self):
        return "".join(self.lines)

    @property
    def runs(self):
        return sorted(self.logs.glob("run-*"))

    def wait(self, condition, seconds=PATIENCE):
        def checked():
            ended = self.process.poll() is not None
            result = condition()
            assert result or not ended, f"the daemon has ended\n{self.output}"
            return result

        return wait_until(
            checked, seconds, lambda: f"{self.received['health'][-1:]}\n{self.output}"
        )

    def ready(self):
        self.wait(lambda: "READY=1" in self.notices, COMPILING)
        return self

    def health(self, condition=lambda _: True):
        """The first message from now on that meets the condition."""
        start = len(self.received["health"])
        return self.wait(lambda: next(filter(condition, self.received["health"][start:]), None))

    def device(self, name, *states):
        return self.health(lambda health: health["devices"].get(name, {}).get("state") in states)

    def more(self, count, frames=False):
        """The next `count` poses."""
        poses = (lambda: self.frames) if frames else (lambda: self.poses)
        start = len(poses())
        self.wait(lambda: len(poses()) >= start + count)
        return poses()[start : start + count]

    def switch(self, name, on=True):
        if on:
            (self.folder / name).touch()
        else:
            (self.folder / name).unlink()

    def ctl(self, action, *options):
        result = run_command("ctl", action, self.config, *options)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout)

    def end(self, signal=None):
        """Wait for the exit code, and for all that was sent before it."""
        if signal is not None:
            self.process.send_signal(signal)
        code = self.process.wait(COMPILING)
        self._done.set()
        for thread in self._threads:
            thread.join()
        return code

    def close(self):
        self.process.kill()
        self.end()
        for each in (self.client, self._systemd, self.process.stdout):
            each.close()

    def _listen(self):
        while (message := self.client.receive(0.1)) or not self._done.is_set():
            if message:
                self.received[message[0]].append({**message[1], "arrival": time.monotonic()})

    def _hear_notices(self):
        while True:
            try:
                self.notices.append(self._systemd.recv(4096).decode())
            except TimeoutError:
                if self._done.is_set():
                    return

    def _read_output(self):
        for line in self.process.stdout:
            self.lines.append(line)


def replayed(run):
    """Every pose that a new pipeline gives for a logged run, and the damage."""
    from robot_runtime.recording.maps.starting_map import start_pipeline
    from robot_runtime.recording.source import open_recording

    log = open_recording(run)
    pipeline = start_pipeline(log.configuration, log.mask, log.starting_map)
    poses = [pose for sample in log.samples() for pose in pipeline.step(sample)]
    return [
        (pose.time, *pose.position, *pose.orientation, *pose.covariance.ravel())
        for pose in poses + pipeline.finish()
    ], log.damage


def numbers(poses):
    """Published poses in the form of `replayed`."""
    return [(p["time"], *p["position"], *p["orientation"], *p["covariance"]) for p in poses]
