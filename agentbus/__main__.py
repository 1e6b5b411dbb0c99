"""Run the command line, for `python -m agentbus`."""

from agentbus.cli.main import run

run()
