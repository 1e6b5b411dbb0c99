"""A program that uses the library of either release: `library_user.py ROLE AGENT FOLDER`.

It notes what it does in files of the folder, and ends when `stop-ROLE` appears there.
"""

import sys
import time
from itertools import count
from pathlib import Path

from agentbus import Bus, RefusedError, UnavailableError

role, agent, folder = sys.argv[1], sys.argv[2], Path(sys.argv[3])


def note(name, line):
    with open(folder / name, "a") as file:
        file.write(f"{line}\n")


def write(bus, number):
    """Send a message, of which every fourth goes to all, and take a turn at a contested key."""
    sent = bus.send("numbered", number, to="reader" if number % 4 else None)
    note(f"sent-by-{agent}", sent.id)
    try:
        token = bus.claim("contested").token
        note("tokens", f"{agent} {token}")
        bus.release("contested", token)
    except RefusedError:
        pass
    except UnavailableError as error:
        note(f"errors-of-{agent}", error.message)
    time.sleep(0.01)


def read(bus, _):
    for message in bus.poll(wait=0.1):
        if message.type == "numbered":
            note(f"read-by-{agent}", message.id)
        bus.ack(message.seq)


with Bus.open(agent=agent) as bus:
    for number in count():
        if (folder / f"stop-{role}").exists():
            break
        {"write": write, "read": read}[role](bus, number)
