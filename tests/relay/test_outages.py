import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from agentbus.relay.local_servers import LocalServers
from tests.support import PATIENCE, eventually

pytestmark = pytest.mark.engine("sqlite")


def test_the_drill_passes(empty):
    outcome = empty.json("outbox", "drill").one
    assert outcome == {"ok": True, "records": 1, "applied": 1, "conflicts": 1}


def test_each_answered_write_lands_once_while_relay_and_hub_are_killed(tmp_path):
    chance, answered, sent = random.Random(3), [], []
    kills = {n: chance.choice(["hub", "relay"]) for n in chance.sample(range(950), 14)}
    relay_is_up = threading.Event()

    def write(n):
        relay_is_up.wait(PATIENCE)
        sent.append(n)
        try:
            status = http.post(f"{servers.relay.url}/progress/", json={"n": n}).status_code
        except httpx.TransportError:
            return
        assert status in (201, 202)
        answered.append(n)

    with LocalServers(tmp_path) as servers, httpx.Client(trust_env=False, timeout=PATIENCE) as http:
        servers.hub.start()
        servers.relay.start()
        relay_is_up.set()
        with ThreadPoolExecutor(3) as pool:
            writes = []
            for n in range(1000):
                writes.append(pool.submit(write, n))
                if n in kills:
                    eventually(lambda n=n: len(sent) >= n - 10)
                    victim = getattr(servers, kills[n])
                    if victim is servers.relay:
                        relay_is_up.clear()
                    victim.kill()
                    victim.start()
                    relay_is_up.set()
            for each in writes:
                each.result()
        eventually(lambda: not http.get(f"{servers.relay.url}/edge/status").json()["pending"])
        delivered = Counter(
            each["n"] for each in http.get(f"{servers.hub.url}/progress/").json() if "n" in each
        )
    assert len(answered) > 950
    assert set(answered) <= set(delivered)
    assert set(delivered.values()) == {1}
